name: diamond
options:
  isotropic: free  # or restricted, which adds water inside cells
