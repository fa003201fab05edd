"""The fused operation and the loops along time. Internal: use them through the stages."""
