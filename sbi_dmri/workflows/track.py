"""From what `fit` or `cohort` wrote to streamlines, and profiles along a bundle."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sbi_dmri.errors import InputError
from sbi_dmri.fibres import profiles
from sbi_dmri.fibres.tracking import Field, voxels_of
from sbi_dmri.io.images.opening import read_all
from sbi_dmri.workflows.stored import find_result

log = logging.getLogger("sbi_dmri")

_STATISTICS = ("mean", "q05", "q25", "q75", "q95")
# The extent of a bundle that is plausible, as a share of the image's diagonal; judgement.
_SMALLEST_BUNDLE = 1 / 500
_LARGEST_BUNDLE = 2


class Fitted:
    """One scan's output of `fit` or `cohort`, for a model with fascicles or with --fod."""

    def __init__(self, path: Path) -> None:
        self.stored = stored = find_result(path)
        if stored.image("peaks").name not in stored.files:
            raise InputError(f"{stored} has no peaks. Fit with --model diamond, or with --model standard --fod.")
        self.units = stored.units
        self.has_fascicles = "f_1" in stored.units
        peaks, self.grid = read_all(stored.image("peaks"))
        if (stated := self.grid.stated_mm_per_unit) != 1:
            unit = "metres" if stated > 1 else "microns"
            if stated == self.grid.mm_per_unit:
                log.info("The images of %s are in %s. Steps, lengths and streamlines are in mm.", stored, unit)
            else:
                log.warning("The headers of %s say %s, but no scan has such voxels. They are read as mm.", stored, unit)
        self.peaks = np.nan_to_num(peaks).reshape(*self.grid.shape, 3, 3)

    def field(self, mask: np.ndarray | None, least_size: float, least_cfa: float, widest_cone: float) -> Field:
        """The peaks that are worth following."""
        cones = self._by_fascicle("cone_{}")
        kept = (np.linalg.norm(self.peaks, axis=4) >= least_size) & (cones <= widest_cone)
        if "cFA_1" in self.units:
            kept &= self._by_fascicle("cFA_{}") >= least_cfa
        if mask is not None:
            kept &= mask[..., None]
        if not kept.any():
            raise InputError(f"No peak in {self.stored} passes --min-peak, --min-cfa and --max-cone. Loosen them.")
        return Field(self.peaks * kept[..., None], cones, self._chances(), self.grid.affine)

    def in_mm(self, bundle: list[np.ndarray]) -> list[np.ndarray]:
        """Tools that ignore a header's unit write streamlines in it, which shows in their size: it is 1000-fold off."""
        scale = self.grid.mm_per_unit
        if scale == 1:
            return bundle
        diagonal = np.linalg.norm(self.grid.affine[:3, :3] @ self.grid.shape)
        extent_if_converted = scale * max(np.linalg.norm(np.ptp(line, 0)) for line in bundle)
        if not _SMALLEST_BUNDLE * diagonal < extent_if_converted <= _LARGEST_BUNDLE * diagonal:
            return bundle
        log.info("By its size, the bundle is in the unit of the images, and not in mm. It is converted.")
        return [scale * line for line in bundle]

    def profile(self, bundle: Sequence[np.ndarray], nodes: int) -> tuple[list[dict[str, Any]], dict[str, str]]:
        """Its rows, and the units of its parameters."""
        lines = profiles.resampled(bundle, nodes)
        rows, units = [], {}
        for name, unit in self.units.items():
            if self.has_fascicles and name.endswith(("_2", "_3")):
                continue  # they are read with that of the first fascicle
            is_by_fascicle = self.has_fascicles and name.endswith("_1")
            label = name.removesuffix("_1") if is_by_fascicle else name
            maps = {statistic: self._map(label, statistic, is_by_fascicle) for statistic in _STATISTICS}
            rows += profiles.profile(lines, self.peaks, self.grid.affine, {label: maps})
            units[label] = unit
        return rows, units

    def _chances(self) -> np.ndarray:
        """That each peak exists. The j-th fascicle does if there are j or more."""
        if not self.has_fascicles:
            return np.ones(self.peaks.shape[:4])
        of_counts = self._read("n_fascicles_probability")[..., 1:]
        return np.cumsum(of_counts[..., ::-1], 3)[..., ::-1]

    def _map(self, parameter: str, statistic: str, is_by_fascicle: bool) -> np.ndarray:
        stem = parameter + "_{}" if is_by_fascicle else parameter
        name = stem if statistic == "mean" else f"posterior/{stem}_{statistic}"
        return self._by_fascicle(name) if is_by_fascicle else self._read(name)

    def _read(self, name: str) -> np.ndarray:
        if name.startswith("posterior/") and not self.stored.image(name).exists():
            raise InputError(
                f"{self.stored.image(name)} is missing, and profiles need it. Fit again with --maps "
                f"{' '.join(_STATISTICS[1:])}, or without --maps."
            )
        return read_all(self.stored.image(name))[0]

    def _by_fascicle(self, pattern: str) -> np.ndarray:
        return np.concatenate([self._read(pattern.format(j)) for j in (1, 2, 3)], 3)


class Visits:
    """Lets through the streamlines that touch every mask in `include` and none in `exclude`, and counts them."""

    def __init__(self, field: Field, include: Sequence[np.ndarray], exclude: Sequence[np.ndarray]) -> None:
        self._to_voxels = np.linalg.inv(field.affine)
        self._include = include
        self._exclude = exclude
        self._counts = np.zeros(field.peaks.shape[:3], np.int64)
        self.total = 0

    def __call__(self, lines: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        for line in lines:
            places = voxels_of(line, self._to_voxels, self._counts.shape)
            places = places[places >= 0]
            is_included = all(mask.flat[places].any() for mask in self._include)
            if is_included and not any(mask.flat[places].any() for mask in self._exclude):
                self._counts.ravel()[places] += 1  # once, however many of its points lie in a voxel
                self.total += 1
                yield line

    @property
    def probability(self) -> np.ndarray:
        return (self._counts / self.total).astype(np.float32)
