"""Reruns the five papers' experiments. Each module's `experiment` returns its part of the page, as Markdown."""
