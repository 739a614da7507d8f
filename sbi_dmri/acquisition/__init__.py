"""The immutable protocol: b-tensors, timings, shells and named protocols. NumPy only."""
