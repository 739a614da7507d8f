"""Gradient tables and sidecars, as each tool writes them. They become a protocol in these steps:

    sources     `Tables` says where a run's protocol is written down; what it leaves open is found beside the image
    schemes     the files are read into a `Scheme`, as they are written
    units       its b-values and b-vectors are converted
    timings     shapes and timings are added, from options, files and sidecars
    agreement   its directions are compared with any second table, to settle their frame (see `frames`)
    protocols   the runs' schemes are joined into one `Protocol`

`matching` takes the tables of images through those steps, and `read_protocol` takes tables alone. `eddy` and `qsiprep`
know what those pipelines leave beside an image.
"""

from sbi_dmri.io.gradients.protocols import choose_protocol, read_protocol, write_protocol
from sbi_dmri.io.gradients.sources import Tables, tables_per_image

__all__ = ["Tables", "choose_protocol", "read_protocol", "tables_per_image", "write_protocol"]
