"""Reading and writing files: text in any encoding, configs, and tensors."""
