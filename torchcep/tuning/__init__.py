"""Choosing a front-end's window and edges from labelled clips, by a search with a linear probe."""
