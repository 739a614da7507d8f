"""A bundle's profile: at each point, the fascicle most aligned with it (Scherrer et al. 2015, fig. 9)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sbi_dmri.fibres.tracking import voxels_of

WIDEST = 45.0  # degrees, by judgement; a point where no fascicle runs this close to the bundle is left out


def resampled(bundle: Sequence[np.ndarray], nodes: int) -> np.ndarray:
    """[streamlines, nodes, 3], all running one way: up the scanner's axis that they follow most.

    Nodes x_k are evenly spaced along each streamline, which is reversed if that lowers Σ_k ‖x_k − c_k‖. The centre
    line c is first the streamline whose ends are furthest apart, and then the mean of all.
    """
    from dipy.tracking.streamline import set_number_of_points

    lines = np.array(set_number_of_points([np.asarray(line, float) for line in bundle], nodes))
    centre = lines[np.linalg.norm(lines[:, -1] - lines[:, 0], axis=1).argmax()]
    for _ in range(2):
        forwards, backwards = (np.linalg.norm(oriented - centre, axis=2).sum(1) for oriented in (lines, lines[:, ::-1]))
        lines = np.where((backwards < forwards)[:, None, None], lines[:, ::-1], lines)
        centre = lines.mean(0)
    span = centre[-1] - centre[0]
    return lines if span[np.abs(span).argmax()] >= 0 else lines[:, ::-1]


def profile(
    lines: np.ndarray, peaks: np.ndarray, affine: np.ndarray, maps: Mapping[str, Mapping[str, np.ndarray]]
) -> list[dict[str, Any]]:
    """A row for each parameter and node, of means over the streamlines.

    At each node of `lines` [streamlines, nodes, 3], with the tangent t, the fascicle read is the one of `peaks`
    [x, y, z, 3, 3] with the largest |cos θ| = |t·u| / (‖t‖ ‖u‖), if θ ≤ `WIDEST` (Scherrer et al. 2015, fig. 9).

    `maps` holds each parameter's statistics, [x, y, z, 3 fascicles] or, for the whole voxel, [x, y, z, 1].
    """
    places = voxels_of(lines, np.linalg.inv(affine), peaks.shape[:3])
    tangents = np.gradient(lines, axis=1)
    local = peaks.reshape(-1, 3, 3)[places]
    scale = np.linalg.norm(local, axis=3) * np.linalg.norm(tangents, axis=2)[..., None]
    cosines = np.abs(np.einsum("snfi,sni->snf", local, tangents)) / np.maximum(scale, 1e-30)
    chosen = cosines.argmax(2)
    aligned = (places >= 0) & (cosines.max(2) >= np.cos(np.radians(WIDEST)))
    position = np.append(0, np.linalg.norm(np.diff(lines, axis=1), axis=2).mean(0).cumsum())
    rows = []
    for name, statistics in maps.items():
        values = {key: x.reshape(-1, x.shape[3])[places, chosen % x.shape[3]] for key, x in statistics.items()}
        used = aligned & np.isfinite(values["mean"])
        count = used.sum(0)
        means = {key: np.where(used, x, 0).sum(0) / np.where(count, count, np.nan) for key, x in values.items()}
        for node, (mm, n) in enumerate(zip(position, count, strict=True)):
            row = {"parameter": name, "node": node, "position_mm": float(mm), "streamlines": int(n)}
            rows.append(row | {key: float(x[node]) for key, x in means.items()})
    return rows
