"""Finding the object in an image."""

import numpy as np
from scipy import ndimage

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.findings import Finding, note
from sbi_dmri.scan.grids import is_table
from sbi_dmri.scan.mask.falloff import follow_falloff
from sbi_dmri.scan.series import Series, as_series, mean_images

SMALLEST_IMAGE = 20  # voxels across; anything smaller is taken for a crop
_BRIGHT_BORDER = 0.25  # of the object's b = 0 signal; a background is darker than this down to SNR 5
_MATTERS = 0.02  # of the mask; less is only its rim


def automatic_mask(signal: np.ndarray | Series, protocol: Protocol) -> tuple[np.ndarray, str]:
    """A mask for `signal` [..., volumes], and how it was made."""
    return find_object(signal, protocol)[:2]


def find_object(signal: np.ndarray | Series, protocol: Protocol) -> tuple[np.ndarray, str, list[Finding]]:
    """The `automatic_mask`, and what there is to say about it."""
    everything = np.ones(signal.shape[:-1], bool)
    if is_table(everything.shape) or everything.ndim > 3:
        return everything, "every voxel, since the input is a table of voxels", []
    crop: tuple[np.ndarray, str, list[Finding]] = (
        everything,
        "every voxel, since the image is a crop without background",
        [],
    )
    if sorted(everything.shape)[-2] < SMALLEST_IMAGE:
        return crop

    # Weighting darkens the fluid, which would otherwise be all that Otsu's threshold finds.
    low = protocol.bvals <= max(1500, 1.1 * protocol.bvals[~protocol.is_b0].min())
    b0, contrast = mean_images(as_series(signal), protocol.is_b0, low)
    wide = [axis for axis, size in enumerate(b0.shape) if size >= SMALLEST_IMAGE]
    smooth = ndimage.median_filter(contrast, [3 if axis in wide else 1 for axis in range(b0.ndim)])
    if np.ptp(smooth) == 0:
        return crop

    from dipy.segment.threshold import otsu

    mask = smooth > otsu(np.minimum(smooth, np.percentile(smooth, 99.9)) if np.mean(smooth > 0) > 0.01 else smooth)
    if not mask.any() or np.median(_border(b0, wide)) > _BRIGHT_BORDER * np.median(b0[mask]):
        return crop
    labels, _ = ndimage.label(mask)
    sizes = np.bincount(labels.ravel())[1:]
    mask = np.isin(labels, 1 + np.flatnonzero(sizes >= 0.1 * sizes.max()))
    within_slices = ndimage.generate_binary_structure(mask.ndim, 1)
    for axis in set(range(mask.ndim)) - set(wide):
        np.moveaxis(within_slices, axis, 0)[[0, 2]] = False
    filled = ndimage.binary_fill_holes(mask, within_slices)
    if followed := follow_falloff(mask, smooth, b0, _border(smooth, wide)):
        wider, fall = ndimage.binary_fill_holes(followed[0], within_slices), followed[1]
        if (added := int(wider.sum() - filled.sum())) > _MATTERS * wider.sum():
            message = (
                f"The signal falls {fall:.1f}-fold across the object, as under a surface coil. The mask follows it, "
                f"and takes in {added} dim voxels ({added / wider.sum():.0%} of it) that one threshold would leave out."
            )
            finding = note("mask_follows_falloff", message, {"fall": fall, "voxels": added})
            return wider, "made by a threshold that follows the coil's fall-off, with holes filled", [finding]
    return filled, "made by Otsu's threshold, with holes filled", []


def unenclosed(voxels: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Those of `voxels` [voxels in `mask`] that the mask's others do not cut off from the sides of the image."""
    if is_table(mask.shape):
        return voxels
    outside = ~mask
    outside[mask] = voxels
    labels, _ = ndimage.label(outside)
    least = min(SMALLEST_IMAGE, sorted(mask.shape)[-2])  # the faces of a thin slab are not its sides
    sides = _border(labels, [axis for axis, size in enumerate(mask.shape) if size >= least])
    return voxels & np.isin(labels[mask], np.unique(sides))


def _border(image: np.ndarray, axes: list[int]) -> np.ndarray:
    return np.concatenate([image.take([0, -1], axis).ravel() for axis in axes])
