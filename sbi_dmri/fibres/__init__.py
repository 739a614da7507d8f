"""Orientations: fibre ODFs and their peaks, regularised fascicles, streamlines and profiles along them."""
