"""Training and comparing recognisers. Internal: train.py, the command line and the configs are the interface."""
