"""The acquisition: one axially symmetric b-tensor, and optionally timings, per volume."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sbi_dmri.acquisition.references import B0_LIMIT, references_up_to, usual_references
from sbi_dmri.acquisition.shells import Shell, cluster, split_by_time
from sbi_dmri.errors import InputError

GAMMA = 2.675222e8  # rad/s/T, of the proton
TIMINGS = ("small_delta", "big_delta", "te")
_TABLES = ("bvals", "bvecs", "bshape", *TIMINGS)

# What a table may hold. All judgement.
B_LIMIT = 200_000.0  # s/mm²; above any acquisition, below any table in s/m²
MOST_VOLUMES = 20_000
TIME_LIMITS = (0.2, 5000.0)  # ms; below them lie times written in seconds
_LENGTH_TOLERANCE = 0.02  # of a b-vector, about 1
_SHAPE_GAP = 0.05  # in β, between two shells
_ROUNDING = 0.01  # relative; values as near as this are made equal by `rounded`

# Reading b-tensors. All judgement, and all but the last are shares of the tensor's size.
_TRIAXIAL = 0.03  # the least gap between the two closest of three distinct eigenvalues
_NEGATIVE = 0.03  # how far below zero an eigenvalue of a linear encoding may be
_ACROSS_LINEAR = (0.05, 0.3)  # what its two lesser eigenvalues may sum to: always, and with imaging gradients at most
_STRONGEST_IMAGING = 0.15  # of the highest b; a lowest b above that is no reference


class Protocol:
    """How each volume was encoded. Immutable.

    Args:
        bvals: b-values in s/mm², one per volume.
        bvecs: unit axes [volumes, 3] or [3, volumes]; the plane's normal for planar encoding.
            None means that each volume is already an average over directions.
        bshape: β of each b-tensor: 1 linear (the default), −0.5 planar, 0 spherical.
        small_delta, big_delta, te: pulse duration, pulse separation and echo time, in ms.
        b0_threshold: the highest b of the reference ("b = 0") volumes, in s/mm². By default it is 70, and an echo
            time without any such volume uses its lowest shell, up to about 150.
        is_b0: without a threshold, the reference volumes one by one, as `to_dict` records an unusual choice.

    `bshape` and the timings take one number, or one per volume.
    """

    bvals: np.ndarray
    bvecs: np.ndarray | None
    bshape: np.ndarray
    small_delta: np.ndarray | None
    big_delta: np.ndarray | None
    te: np.ndarray | None
    is_b0: np.ndarray
    _as_given: dict[str, Any]

    def __init__(
        self,
        bvals: ArrayLike,
        bvecs: ArrayLike | None = None,
        *,
        bshape: ArrayLike | None = None,
        small_delta: ArrayLike | None = None,
        big_delta: ArrayLike | None = None,
        te: ArrayLike | None = None,
        b0_threshold: float | None = None,
        is_b0: ArrayLike | None = None,
    ) -> None:
        b = _checked_bvals(bvals)
        if is_b0 is None or b0_threshold is not None:
            weighted = ~reference_volumes(b, te, b0_threshold)
        else:
            weighted = _per_volume("is_b0", is_b0, len(b)) == 0
        if not weighted.any():
            raise InputError("Every volume is a reference, so there is no shell. Include one.")
        shape = _checked_shape(1.0 if bshape is None else bshape, weighted)
        axes = None
        if bvecs is not None:
            axes, absent = _checked_axes(bvecs, b, needed=weighted & (shape != 0))
            shape[absent] = 0  # what little weighting such a "b = 0" has is taken as isotropic
        values = {
            "bvals": b,
            "bvecs": axes,
            "bshape": shape,
            "small_delta": _checked_timing("small_delta", small_delta, weighted, b > B0_LIMIT),
            "big_delta": _checked_timing("big_delta", big_delta, weighted, b > B0_LIMIT),
            "te": _checked_timing("te", te, np.ones_like(weighted)),
            "is_b0": ~weighted,
        }
        for name, value in values.items():
            if value is not None:
                value.flags.writeable = False
            object.__setattr__(self, name, value)
        # What is filled in for references must not pass for a measurement if they later become a shell.
        given = {"bvecs": bvecs, "bshape": bshape, "small_delta": small_delta, "big_delta": big_delta}
        object.__setattr__(self, "_as_given", {k: v if v is None else _numbers(k, v) for k, v in given.items()})
        if self.has_timing and np.any(np.asarray(self.small_delta) > np.asarray(self.big_delta)):
            raise InputError("small_delta (pulse duration) exceeds big_delta (separation). Swap them.")

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Protocol is immutable; make a new one.")

    def __len__(self) -> int:
        return len(self.bvals)

    def __repr__(self) -> str:
        shells = ", ".join(f"{len(s)}×{s.bval:.0f}" for s in self.shells)
        return f"Protocol({self.is_b0.sum()}×{self.describe().get('reference_b', 0):.0f}, {shells})"

    @classmethod
    def from_btensors(
        cls, btensors: ArrayLike, *, b0_threshold: float | None = None, **timings: ArrayLike | None
    ) -> "Protocol":
        """From b-tensors [volumes, 3, 3] in s/mm², which must be axially symmetric.

        Double diffusion encoding with a long mixing time is B = b₁g₁g₁ᵀ + b₂g₂g₂ᵀ.
        """
        tensors = np.asarray(btensors, float)
        if tensors.shape[1:] != (3, 3) or not np.isfinite(tensors).all():
            raise InputError(f"b-tensors have shape {tensors.shape}; give finite numbers as [volumes, 3, 3].")
        b, axes, shape, asymmetry = axial_form(tensors)
        is_weighted = b > max(B0_LIMIT, 1.5 * imaging_b(b))
        triaxial = is_weighted & (asymmetry > _TRIAXIAL)
        if triaxial.any():
            raise InputError(
                f"The b-tensor of volume {np.argmax(triaxial)} has three distinct eigenvalues, but only "
                "axially symmetric encodings are supported. Leave such volumes out."
            )
        return cls(b, axes, bshape=np.clip(shape, -0.5, 1), b0_threshold=b0_threshold, **timings)

    @classmethod
    def named(cls, name: str) -> "Protocol":
        """A published protocol, such as `hcp_mgh`; an unknown name's error lists them all."""
        from sbi_dmri.acquisition.named import named_tables

        return cls(**named_tables(name))

    @property
    def b(self) -> np.ndarray:
        """b in ms/µm², the unit of all formulas."""
        return self.bvals / 1000

    @property
    def is_weighted_reference(self) -> np.ndarray:
        """The references whose b is too high to pass for zero."""
        return self.is_b0 & (self.bvals > B0_LIMIT)

    @property
    def has_usual_references(self) -> bool:
        """Whether they are those that are chosen without a threshold."""
        return np.array_equal(self.is_b0, usual_references(self.bvals, self.echoes))

    def reference_anisotropy(self, volumes: np.ndarray) -> float:
        """b·β, in ms/µm², of the linear encoding that is as anisotropic as the mean b-tensor of these references.

        It is 0 for those near b = 0, and for directions that balance, such as x, y and z.
        """
        if self.bvecs is None or not self.is_weighted_reference[volumes].any():
            return 0.0
        eigenvalues = np.linalg.eigvalsh(self.btensors[volumes].mean(0) / 1000)
        return float(np.sqrt(9 / 2 * eigenvalues.var()))  # those of a linear encoding have the variance 2b²/9

    @property
    def has_timing(self) -> bool:
        return self.small_delta is not None and self.big_delta is not None

    @property
    def diffusion_time(self) -> np.ndarray:
        """Δ − δ/3 in ms."""
        if self.small_delta is None or self.big_delta is None:
            raise InputError("The pulse timings are missing. Give --small-delta and --big-delta, in ms.")
        return self.big_delta - self.small_delta / 3

    @property
    def btensors(self) -> np.ndarray:
        """[volumes, 3, 3] in s/mm²."""
        if self.bvecs is None:
            raise InputError("Direction averages have no b-tensors. Give the b-vectors.")
        beta = self.bshape[:, None, None]
        outer = self.bvecs[:, :, None] * self.bvecs[:, None, :]
        return self.bvals[:, None, None] * (beta * outer + (1 - beta) / 3 * np.eye(3))

    @cached_property
    def shells(self) -> tuple[Shell, ...]:
        """The weighted volumes by echo time, timing, shape and rising b, whatever their order."""
        shells = []
        for group in self._alike(np.flatnonzero(~self.is_b0)):
            for members in cluster(self.b[group]):
                volumes = group[members]
                small, big, te = (_mean(getattr(self, name), volumes) for name in TIMINGS)
                shape = round(float(self.bshape[volumes].mean()), 2) + 0.0  # never −0.0
                shells.append(Shell(float(self.b[volumes].mean()), shape, small, big, te, volumes))
        return tuple(shells)

    @cached_property
    def echoes(self) -> tuple[np.ndarray, ...]:
        """The volumes of each echo time, rising. Each group is normalised by its own b = 0."""
        return tuple(split_by_time(np.arange(len(self)), self.te))

    def echo_of(self, shell: Shell) -> int:
        """Its index in `echoes` and `references`."""
        return next(i for i, volumes in enumerate(self.echoes) if shell.volumes[0] in volumes)

    @property
    def plain(self) -> "Protocol":
        """As it was given; see `SharedS0`."""
        return self

    @property
    def echo_references(self) -> list[np.ndarray]:
        """The b = 0 volumes of each echo time, which may be none."""
        return [echo[self.is_b0[echo]] for echo in self.echoes]

    @property
    def reference_groups(self) -> list[np.ndarray]:
        """Those of the echo times that have any."""
        return [volumes for volumes in self.echo_references if len(volumes)]

    @property
    def references(self) -> list[np.ndarray]:
        """The b = 0 volumes of each echo time, which must all have some."""
        references = self.echo_references
        for echo, reference in zip(self.echoes, references, strict=True):
            if not len(reference):
                at = f" at TE = {_mean(self.te, echo):g} ms" if len(references) > 1 else ""
                hint = " The model standard_t2 needs only one." if at else ""
                raise InputError(
                    f"There is no b = 0 volume{at} to normalise the signal by. Include one, or give "
                    f"--b0-threshold to use the lowest shell.{hint}"
                )
        return references

    def take(self, volumes: ArrayLike) -> "Protocol":
        """The protocol of some volumes, given as indices or a boolean mask."""
        index = np.asarray(volumes)
        tables: dict[str, Any] = {name: table[index] for name, table in self._tables().items()}
        return Protocol(**tables, is_b0=self.is_b0[index])

    def with_b0_threshold(self, b0_threshold: float | None) -> "Protocol":
        """With the volumes up to that b, in s/mm², as its references; None changes nothing."""
        if b0_threshold is None:
            return self
        return Protocol(self.bvals, te=self.te, b0_threshold=b0_threshold, **self._as_given)

    def rounded(self) -> "Protocol":
        """With b-values and timings that agree to 1% made equal, which is far cheaper to simulate."""
        tables: dict[str, Any] = {name: table.copy() for name, table in self._tables().items() if name != "bvecs"}
        for shell in self.shells:
            for members in cluster(self.b[shell.volumes], gap=(1e-3, _ROUNDING), spread=_ROUNDING):
                volumes = shell.volumes[members]
                for table in tables.values():
                    if np.ptp(table[volumes]) > 0:  # the mean of equal numbers need not equal them
                        table[volumes] = table[volumes].mean()
        simpler = Protocol(**tables, bvecs=self.bvecs, is_b0=self.is_b0)
        # In a continuum of b-values, rounding can move a volume into the next shell.
        return simpler if list(map(len, simpler.shells)) == list(map(len, self.shells)) else self

    def to_dict(self) -> dict[str, Any]:
        """The constructor's arguments, as plain lists."""
        tables: dict[str, Any] = dict.fromkeys(_TABLES)
        tables |= {name: table.tolist() for name, table in self._tables().items()}
        if not self.has_usual_references:
            tables["is_b0"] = self.is_b0.tolist()
        return tables

    def describe(self) -> dict[str, Any]:
        """The shells, with b in s/mm² and times in ms."""
        shells = [
            {"b": s.bval, "n": len(s), "bshape": s.bshape}
            | {name: getattr(s, name) for name in TIMINGS if getattr(s, name) is not None}
            for s in self.shells
        ]
        weighted = {"reference_b": float(self.bvals[self.is_b0].mean())} if self.is_weighted_reference.any() else {}
        return {
            "n_volumes": len(self),
            "n_b0": int(self.is_b0.sum()),
            **weighted,
            "direction_averaged": self.bvecs is None,
            "shells": shells,
        }

    def _tables(self) -> dict[str, np.ndarray]:
        """Those that it has."""
        return {name: getattr(self, name) for name in _TABLES if getattr(self, name) is not None}

    def _alike(self, volumes: np.ndarray) -> list[np.ndarray]:
        """Split volumes by everything but b and direction."""
        groups = [volumes]
        for table in (self.te, self.big_delta, self.small_delta):
            groups = [part for group in groups for part in split_by_time(group, table)]
        # 2 − β is positive, and puts linear shells first.
        return [g[part] for g in groups for part in cluster(2 - self.bshape[g], gap=(_SHAPE_GAP, 0))]


def reference_volumes(bvals: np.ndarray, te: ArrayLike | None, b0_threshold: float | None) -> np.ndarray:
    """Which volumes a protocol of these tables has as its references."""
    echoes = split_by_time(np.arange(len(bvals)), _checked_timing("te", te, np.ones(len(bvals), bool)))
    return usual_references(bvals, echoes) if b0_threshold is None else references_up_to(b0_threshold, bvals, echoes)


def imaging_b(b: np.ndarray) -> float:
    """What the imaging gradients add to the b-tensors of these sizes, in any unit: that of the weakest reference."""
    return max(float(b.min()), 0) if b.size and b.min() <= _STRONGEST_IMAGING * b.max() else 0


def axial_form(tensors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each b-tensor's size, axis and shape, and the gap between its two closest eigenvalues as a share of its size.

    With imaging gradients, B = ∫(q g + k)(q g + k)ᵀ dt. Across g only B₀ = ∫k kᵀ dt is left, so the two lesser
    eigenvalues of a linear encoding sum to at most tr B₀. Such a tensor is taken as linear, with b = tr B; and so is
    one whose lesser eigenvalues are under 5% of b, since references may be written as zeros.
    """
    values, vectors = np.linalg.eigh((tensors + tensors.transpose(0, 2, 1)) / 2)
    b = values.sum(1)
    size = np.maximum(b, 1e-12)
    gaps = np.diff(values, axis=1)
    rows = np.arange(len(b))
    distinct = np.where(gaps[:, 1] >= gaps[:, 0], 2, 0)  # the eigenvalue that is furthest from the middle one
    shape = ((3 * values[rows, distinct] / size - 1) / 2).round(6)
    asymmetry = gaps.min(1) / size
    across = np.abs(values[:, :2]).sum(1) / size
    is_linear = across < np.clip(1.1 * imaging_b(b) / size, *_ACROSS_LINEAR)
    is_linear &= (b > 0) & (values[:, 0] > -_NEGATIVE * size)
    return b, vectors[rows, :, distinct], np.where(is_linear, 1, shape), np.where(is_linear, 0, asymmetry)


def _mean(table: np.ndarray | None, volumes: np.ndarray) -> float | None:
    return None if table is None else round(float(table[volumes].mean()), 4)


def _numbers(name: str, values: ArrayLike) -> np.ndarray:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a table of numbers ({error}).") from error


def _per_volume(name: str, values: ArrayLike, n: int) -> np.ndarray:
    table = _numbers(name, values).ravel()
    if len(table) not in (1, n):
        raise InputError(f"{name} has {len(table)} values for {n} volumes. Give one, or one per volume.")
    return np.broadcast_to(table, n).copy()


def _checked_bvals(bvals: ArrayLike) -> np.ndarray:
    b = np.atleast_1d(_numbers("bvals", bvals).squeeze())
    if b.ndim != 1 or not b.size or not np.isfinite(b).all() or (b < 0).any():
        raise InputError("The b-values must be one row of finite, non-negative numbers, in s/mm².")
    if len(b) > MOST_VOLUMES:
        raise InputError(f"There are {len(b):,} b-values, but the limit is {MOST_VOLUMES:,}. Check the table.")
    if not B0_LIMIT < b.max() <= B_LIMIT:
        raise InputError(
            f"The largest b-value is {b.max():g}, which is no diffusion weighting in s/mm². "
            "Convert the table to s/mm² (1 ms/µm² is 1000 s/mm², and so is 1e9 s/m²)."
        )
    return b


def _checked_shape(bshape: ArrayLike, needed: np.ndarray) -> np.ndarray:
    shape = _per_volume("bshape", bshape, len(needed))
    if not ((shape[needed] >= -0.5 - 1e-6) & (shape[needed] <= 1 + 1e-6)).all():
        raise InputError("bshape lies outside −0.5 to 1. Use 1 for linear, −0.5 planar, 0 spherical.")
    return np.clip(np.nan_to_num(shape), -0.5, 1)


def _checked_axes(bvecs: ArrayLike, b: np.ndarray, needed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unit axes, and which volumes had none."""
    axes = np.atleast_2d(_numbers("bvecs", bvecs))
    if axes.shape != (len(b), 3):
        if axes.shape != (3, len(b)):
            layout = "×".join(map(str, axes.shape))
            raise InputError(f"There are {len(b)} b-values but {layout} b-vectors. Give 3 numbers a volume.")
        axes = axes.T.copy()
    length = np.linalg.norm(axes, axis=1)
    absent = ~np.isfinite(length) | (length < 1e-6)
    if (absent & needed).any():
        volume = int(np.argmax(absent & needed))
        raise InputError(
            f"Volume {volume} (counted from 0) has b = {b[volume]:g} but no direction. If it is a trace "
            "image made by the scanner, remove it; if it is spherical encoding, give --bshape; if it is a "
            "reference, raise --b0-threshold."
        )
    stretched = needed & (np.abs(length - 1) > _LENGTH_TOLERANCE)
    if stretched.any():
        volume = int(np.argmax(stretched))
        raise InputError(
            f"The b-vector of volume {volume} (counted from 0) has length {length[volume]:.3g}, so its "
            "b-value is ambiguous. Normalise the vectors; if their lengths encode b, multiply b by length²."
        )
    axes[absent] = (0, 0, 1)
    length[absent] = 1
    return axes / length[:, None], absent


def _checked_timing(
    name: str, values: ArrayLike | None, needed: np.ndarray, wanted: np.ndarray | bool = False
) -> np.ndarray | None:
    """The `needed` volumes must have plausible times. The `wanted` keep theirs if they are; the rest get the least."""
    if values is None:
        return None
    table = _per_volume(name, values, len(needed))
    valid = (table >= TIME_LIMITS[0]) & (table <= TIME_LIMITS[1])
    if not valid[needed].all():
        raise InputError(
            f"{name} = {table[needed & ~valid][0]:g} is not a plausible time in ms "
            f"({TIME_LIMITS[0]:g} to {TIME_LIMITS[1]:g}). Convert it to ms."
        )
    # Tables often leave the pulse timing of b = 0 rows at zero, where it has no effect.
    table[~needed & ~(wanted & valid)] = table[needed].min()
    return table
