"""Training runs, their folders, and comparisons of several."""
