"""What torch is doing around a call: its modes, its devices and its private names."""
