"""Gradient tables and sidecars, as each tool writes them."""
