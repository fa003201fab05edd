"""Corpora, their clips in batches, and their vocabularies."""
