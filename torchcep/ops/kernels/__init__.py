"""The back ends: a folder of kernels for each, with one record that says what they support."""
