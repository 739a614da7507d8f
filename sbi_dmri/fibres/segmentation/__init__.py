"""The region around a seed in a field of diffusion tensors (Ghosh and Deriche, §1.5)."""
