"""The region around a seed in a field of diffusion tensors (Ghosh and Deriche, §1.5).

`front` moves the region's edge, step by step. Each step fits a `gaussian` to the tensors on either side, in the
geometry of `manifold`, and then finds the best edge nearby as the cheapest of the graph `cuts`.
"""
