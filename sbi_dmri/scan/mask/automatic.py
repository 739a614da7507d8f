"""Finding the object in an image, by Otsu's threshold."""

import numpy as np
from scipy import ndimage

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.findings import Finding, note
from sbi_dmri.scan.grids import SMALLEST_IMAGE, border, is_table
from sbi_dmri.scan.mask.falloff import follow_falloff
from sbi_dmri.scan.series import Series, as_series, mean_images

# All are judgement.
_LOW_B = 1500  # s/mm²; the volumes up to this are averaged, and the lowest shell in any case
_SHELL_TOP = 1.1  # a shell's highest b over its lowest
_CLIPPED_ABOVE = 99.9  # percentile; a few spikes would otherwise be the brighter of Otsu's two classes
_SPARSE = 0.01  # of the voxels; where fewer are above zero, that percentile may be zero too
_BRIGHT_BORDER = 0.25  # of the object's b = 0 signal; a background is darker than this down to SNR 5
_SMALLEST_PART = 0.1  # of the largest connected part of the mask

_CROP = "every voxel, since the image is a crop without background"


def automatic_mask(signal: np.ndarray | Series, protocol: Protocol) -> tuple[np.ndarray, str]:
    """A mask for `signal` [..., volumes], and how it was made."""
    return find_object(signal, protocol)[:2]


def find_object(signal: np.ndarray | Series, protocol: Protocol) -> tuple[np.ndarray, str, list[Finding]]:
    """The `automatic_mask`, and what there is to say about it."""
    everything = np.ones(signal.shape[:-1], bool)
    if is_table(everything.shape) or everything.ndim > 3:
        return everything, "every voxel, since the input is a table of voxels", []
    wide_axes = [axis for axis, size in enumerate(everything.shape) if size >= SMALLEST_IMAGE]
    if len(wide_axes) < 2:
        return everything, _CROP, []

    # Weighting darkens the fluid, which would otherwise be all that the threshold finds.
    low_b = protocol.bvals <= max(_LOW_B, _SHELL_TOP * protocol.bvals[~protocol.is_b0].min())
    b0, image = mean_images(as_series(signal), protocol.is_b0, low_b)
    image = ndimage.median_filter(image, [3 if axis in wide_axes else 1 for axis in range(image.ndim)])
    bright = _above_otsu(image)
    if not bright.any() or np.median(border(b0, wide_axes)) > _BRIGHT_BORDER * np.median(b0[bright]):
        return everything, _CROP, []
    bright = _large_parts(bright)
    mask = _filled(bright, wide_axes)

    if falloff := follow_falloff(bright, image, b0, border(image, wide_axes)):
        wider = _filled(falloff.mask, wide_axes)
        added = int(wider.sum() - mask.sum())
        if added > 0:
            method = "made by a threshold that follows the coil's fall-off, with holes filled"
            return wider, method, [_falloff_note(falloff.fall, added, added / wider.sum())]
    return mask, "made by Otsu's threshold, with holes filled", []


def _above_otsu(image: np.ndarray) -> np.ndarray:
    if np.ptp(image) == 0:
        return np.zeros(image.shape, bool)

    from dipy.segment.threshold import otsu

    ceiling = np.percentile(image, _CLIPPED_ABOVE) if np.mean(image > 0) > _SPARSE else np.inf
    return image > otsu(np.minimum(image, ceiling))


def _large_parts(mask: np.ndarray) -> np.ndarray:
    labels, _ = ndimage.label(mask)
    sizes = np.bincount(labels.ravel())[1:]
    return np.isin(labels, 1 + np.flatnonzero(sizes >= _SMALLEST_PART * sizes.max()))


def _filled(mask: np.ndarray, wide_axes: list[int]) -> np.ndarray:
    """A slab is filled slice by slice, since its holes open onto its faces."""
    neighbours = ndimage.generate_binary_structure(mask.ndim, 1)
    for axis in set(range(mask.ndim)) - set(wide_axes):
        np.moveaxis(neighbours, axis, 0)[[0, 2]] = False
    return ndimage.binary_fill_holes(mask, neighbours)


def _falloff_note(fall: float, added: int, share: float) -> Finding:
    message = (
        f"The signal falls {fall:.1f}-fold across the object, as under a surface coil. The mask follows it, "
        f"and takes in {added} dim voxels ({share:.0%} of it) that one threshold would leave out."
    )
    return note("mask_follows_falloff", message, {"fall": fall, "voxels": added})
