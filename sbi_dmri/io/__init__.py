"""From users' files to a scan, and from results back to files. Nothing here needs torch.

The sub-packages know the formats, and each imports only from those above it:

    tables      text: numbers, JSON, names of regions, participants
    images      images and their grids
    gradients   gradient tables and sidecars, which become a `Protocol`
    bids        which files of a dataset make up each scan
    output      folders that appear whole or not at all

The modules put them together. `scan` reads images with their tables; `atlas` and `deviations` read further images onto
a scan's grid; and `jobs` reads all that a command was given, as `loading` does for a caller in Python. `names` finds
files by their names, and `companions` lists those that are read though no option names them.
"""
