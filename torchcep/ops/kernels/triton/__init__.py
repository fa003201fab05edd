"""The Triton back end: the fused operation around cuFFT, and the work before and after it."""
