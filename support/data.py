"""Where the reference data lie, and reading them."""

import os
import sys
from pathlib import Path

import nibabel as nib

import sbi_dmri

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("SBI_DMRI_DATA") or ROOT.parent / "shared" / "data").expanduser().resolve()


def scan(name, **tables):
    """A reference scan, and its mask if it has one."""
    folder = DATA / name
    if not folder.is_dir():
        sys.exit(
            f"{folder} is missing. Set SBI_DMRI_DATA to the folder of reference data; "
            "docs/benchmarks.md says where they come from."
        )
    mask_file = folder / "mask.nii.gz"
    mask = nib.load(mask_file).get_fdata() > 0 if mask_file.exists() else None
    return sbi_dmri.load_scan(folder / "dwi.nii.gz", **tables), mask
