"""One file per tissue model."""
