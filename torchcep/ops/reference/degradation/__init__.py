"""Simulated speakers, rooms, channels and noises, on band energies."""
