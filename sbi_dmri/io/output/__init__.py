"""Writing results, so that a run which fails or is killed leaves the earlier result whole.

A command writes into `folder.output_folder`, which adds run.json and puts the folder in place by the renames in
`atomic`. `region_file` and `tracks` are the formats of two results that later commands read again.
"""
