"""The CUDA back end: the fused operation in one launch, as CUDA C++ that NVRTC compiles on first use."""
