"""The acoustic models, and the recognizer that joins one to a front-end."""
