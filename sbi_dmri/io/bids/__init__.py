"""BIDS datasets."""
