"""Training a posterior: its settings, its simulations, the loop with its recipes, and the check of calibration."""
