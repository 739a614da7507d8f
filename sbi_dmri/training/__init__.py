"""The training loop, its configuration, its calibration check and the cache."""
