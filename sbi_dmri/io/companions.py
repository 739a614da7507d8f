"""The files that are read with an image though no option names them."""

from collections.abc import Sequence
from pathlib import Path

from sbi_dmri.io.gradients import eddy, qsiprep
from sbi_dmri.io.images import mgh, mif
from sbi_dmri.io.images.parts import imaginary_part
from sbi_dmri.io.names import nifti_beside, sibling, stem


def companions(image: Path) -> list[Path]:
    """All that can change the result, beyond the `located` tables. `cohort` refits a scan when one of them changes."""
    paths = [
        sibling(image, "b"),
        sibling(image, "bval"),
        sibling(image, "bvec"),
        eddy.rotated_bvecs(image),
        qsiprep.description(image),
        imaginary_part(image),
        brain_mask([image]),
        gradient_deviations([image]),
        *mif.data_files(image),
    ]
    return [path for path in paths if path]


def brain_mask(images: Sequence[Path]) -> Path | None:
    """The mask that the pipeline which made the `images` left for them, if it is the same for all."""
    masks = set(map(_brain_mask, images))
    return masks.pop() if len(masks) == 1 else None


def _brain_mask(image: Path) -> Path | None:
    name = stem(image)
    if name == "data" and (mask := nifti_beside(image, "nodif_brain_mask")):  # the HCP's layout, and bedpostx's
        return mask
    if name.endswith("_desc-preproc_dwi"):
        return nifti_beside(image, name.removesuffix("preproc_dwi") + "brain_mask")
    return eddy.recorded_input(image, "mask")


def gradient_deviations(images: Sequence[Path]) -> Path | None:
    """Those beside the HCP's `data`."""
    return nifti_beside(images[0], "grad_dev") if len(images) == 1 and stem(images[0]) == "data" else None


def label_names(atlas: Path) -> Path | None:
    """ATLAS.tsv, as in BIDS."""
    return sibling(atlas.with_suffix(".nii") if mgh.is_mgh(atlas) else atlas, "tsv")
