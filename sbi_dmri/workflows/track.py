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


class Fitted:
    """One scan's output of `fit` or `cohort`, for a model with fascicles or with --fod."""

    def __init__(self, path: Path) -> None:
        self.stored = stored = find_result(path)
        if stored.image("peaks").name not in stored.files:
            raise InputError(f"{stored} has no peaks. Fit with --model diamond, or with --model standard --fod.")
        self.units, self.has_fascicles = stored.units, "f_1" in stored.units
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
        cones, chances = self._by_fascicle("cone_{}"), np.ones(self.peaks.shape[:4])
        kept = (np.linalg.norm(self.peaks, axis=4) >= least_size) & (cones <= widest_cone)
        if "cFA_1" in self.units:
            kept &= self._by_fascicle("cFA_{}") >= least_cfa
        if self.has_fascicles:
            chances = np.cumsum(self._read("n_fascicles_probability")[..., :0:-1], 3)[..., ::-1]
        if mask is not None:
            kept &= mask[..., None]
        if not kept.any():
            raise InputError(f"No peak in {self.stored} passes --min-peak, --min-cfa and --max-cone. Loosen them.")
        return Field(self.peaks * kept[..., None], cones, chances, self.grid.affine)

    def in_mm(self, bundle: list[np.ndarray]) -> list[np.ndarray]:
        """Tools that ignore a header's unit write streamlines in it, which shows in their size: it is 1000-fold off."""
        scale, view = self.grid.mm_per_unit, np.linalg.norm(self.grid.affine[:3, :3] @ self.grid.shape)
        if scale == 1 or not view / 500 < scale * max(np.linalg.norm(np.ptp(line, 0)) for line in bundle) <= 2 * view:
            return bundle
        log.info("By its size, the bundle is in the unit of the images, and not in mm. It is converted.")
        return [scale * line for line in bundle]

    def profile(self, bundle: Sequence[np.ndarray], nodes: int) -> tuple[list[dict[str, Any]], dict[str, str]]:
        """Its rows, and the units of its parameters."""
        lines, rows, units = profiles.resampled(bundle, nodes), [], {}
        for name, unit in self.units.items():
            if self.has_fascicles and name.endswith(("_2", "_3")):
                continue
            label = name.removesuffix("_1") if self.has_fascicles else name
            read, stem = (self._read, name) if label == name else (self._by_fascicle, f"{label}_{{}}")
            maps = {key: read(stem if key == "mean" else f"posterior/{stem}_{key}") for key in _STATISTICS}
            rows += profiles.profile(lines, self.peaks, self.grid.affine, {label: maps})
            units[label] = unit
        return rows, units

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
        self._to_voxels, self._include, self._exclude = np.linalg.inv(field.affine), include, exclude
        self._counts, self.total = np.zeros(field.peaks.shape[:3], np.int64), 0

    def __call__(self, lines: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        for line in lines:
            places = voxels_of(line, self._to_voxels, self._counts.shape)
            places = places[places >= 0]
            if all(m.flat[places].any() for m in self._include) and not any(
                m.flat[places].any() for m in self._exclude
            ):
                self._counts.ravel()[places] += 1  # once, however many of its points lie in a voxel
                self.total += 1
                yield line

    @property
    def probability(self) -> np.ndarray:
        return (self._counts / self.total).astype(np.float32)
