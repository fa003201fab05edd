"""The commands of the command line, one to a file. Each has `add_arguments` and `main`."""
