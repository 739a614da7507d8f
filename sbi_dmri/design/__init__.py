"""Scoring and optimising an acquisition."""
