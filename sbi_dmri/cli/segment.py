"""Grow a region from a seed on the tensors of a result, and write it as labels for `fit --labels`."""

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path

from sbi_dmri.cli import parsed
from sbi_dmri.cli.options import add_output
from sbi_dmri.errors import InputError

log = logging.getLogger("sbi_dmri")
_MOST_SMOOTHNESS = 100  # judgement


def add_options(parser: ArgumentParser) -> None:
    text = "of dti, or of a model with fascicles; from `cohort`, a dwi folder, or a scan's file or prefix"
    parser.add_argument("result", type=Path, metavar="FIT_DIR", help=text)
    text = "some voxels well inside the structure"
    parser.add_argument("--seeds", "--seed-mask", type=Path, required=True, metavar="MASK", help=text)
    add_output(parser, seeded=False)
    parser.add_argument("--mask", type=Path, help="stop outside it")
    text = "the weight of the boundary's area (default: 1)"
    parser.add_argument("--smoothness", type=float, default=1.0, metavar="WEIGHT", help=text)
    parser.add_argument("--name", default="region", help="the region's, in labels.tsv (default: region)")


def run(options: Namespace) -> None:
    import numpy as np

    from sbi_dmri.findings import recorded
    from sbi_dmri.io.images.maps import write_image
    from sbi_dmri.io.output.folder import check_output, output_folder, versions
    from sbi_dmri.io.tables.writing import write_rows
    from sbi_dmri.plots.segmentation import segmentation_figure
    from sbi_dmri.workflows.segment import read_field, segment_field

    if not 0 <= options.smoothness <= _MOST_SMOOTHNESS:
        raise InputError(f"--smoothness is {options.smoothness:g}. Give 0 to {_MOST_SMOOTHNESS}.")
    name = " ".join(options.name.split())
    if not name:
        raise InputError("--name is empty. Give the region a name.")
    check_output(options.out, options.overwrite, "segment")
    field = read_field(options.result)
    grown = segment_field(field, options.seeds, options.mask, options.smoothness)
    record = recorded(grown.findings) | {"options": parsed.for_record(options), "tensors": field.path} | grown.figures
    with output_folder(options.out, options.overwrite, "segment", record | {"versions": versions()}) as folder:
        write_image(folder / "labels.nii.gz", grown.region.astype(np.uint8), field.grid)
        write_rows(folder / "labels.tsv", [{"index": 1, "name": name}])
        figure = segmentation_figure(field.tensors, grown.region, grown.seed, field.grid.affine)
        figure.savefig(folder / "labels.png", dpi=100)
    log.info("The region has %d voxels. Check it in %s.", grown.region.sum(), options.out / "labels.png")
