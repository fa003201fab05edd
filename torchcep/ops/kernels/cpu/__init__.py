"""The native back end: C++ kernels and their launchers."""
