"""Images, and the grids that they lie on.

`opening` is the way in. It picks a format (`nifti`, `mif`, `mgh` or `voxel_tables`), which reads only the header and
gives an `Image` (in `volumes`), whose values are read on demand. `parts` makes one `Image` of a complex pair, and
`series` joins a scan's images and gathers their masked voxels. `grid` alone decides whether two images coincide.
`maps` is the way out, always as NIfTI.
"""
