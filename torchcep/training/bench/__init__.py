"""Noise, rooms and channels, and the counting of errors under them."""
