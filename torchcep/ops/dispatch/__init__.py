"""The way into the engine: it chooses a back end, and registers the kernels with torch."""
