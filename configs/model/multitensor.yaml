name: multitensor
options:
  isotropic: free  # or restricted, which adds water inside cells
