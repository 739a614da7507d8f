"""Images of each format, their grids, and the maps that are written on them."""
