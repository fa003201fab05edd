"""Work described as plain data, which any back end can read."""
