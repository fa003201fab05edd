"""Audio in, feature files out. Internal: the command line is the interface."""
