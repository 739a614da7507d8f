name: diamond_m2
options:
  isotropic: free  # or restricted, which adds water inside cells
