"""Runs compiled GPU code with no GPU: a simulator of PTX, behind a stand-in for CUDA's driver."""
