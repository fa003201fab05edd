"""The Triton back end: CUDA kernels and their launchers."""
