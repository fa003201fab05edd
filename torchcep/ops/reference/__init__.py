"""The definitions, in plain PyTorch. They call no kernel, and every kernel is tested against them."""
