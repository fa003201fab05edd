"""What every stage, filterbank and front-end is built on. Each file adds one ability to ``nn.Module``."""
