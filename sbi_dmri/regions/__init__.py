"""What many voxels say together."""
