"""Orientations: fibre ODFs and their peaks, regularised fascicles, streamlines and profiles along them.

- During `fit`, `deconvolution` gives each voxel a fibre ODF, and `peaks` finds its directions with their cones.
  `model_free` gives Q-ball and DSI ODFs instead. For a model with fascicles, `regularisation` smooths those.
- For `track`, `tracking` follows the peaks or fascicles, and `profiles` reads the maps along the streamlines.
- For `segment`, `segmentation` grows a region in a field of tensors.
"""
