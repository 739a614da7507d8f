"""Published protocols. Their shells are as published; their directions are ours."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sbi_dmri.acquisition.directions import spread_directions
from sbi_dmri.errors import InputError

LINEAR = 1.0  # β
PLANAR = -0.5


@dataclass(frozen=True)
class _Scheme:
    n_b0: int
    shells: tuple[tuple[float, int, float], ...]  # b in s/mm², directions, β
    small_delta: float | None = None
    big_deltas: tuple[float | None, ...] = (None,)  # the shells are repeated at each Δ
    echo_times: tuple[float, ...] = ()  # all volumes are repeated at each


def _linear(*shells: tuple[float, int]) -> tuple[tuple[float, int, float], ...]:
    return tuple((b, n, LINEAR) for b, n in shells)


SCHEMES = {
    "hcp_1200": _Scheme(18, _linear((1000, 90), (2000, 90), (3000, 90)), 10.6, (43.1,)),
    "hcp_mgh": _Scheme(40, _linear((1000, 64), (3000, 64), (5000, 128), (10000, 256)), 12.9, (21.8,)),
    # Jallais 2022, §5.3.2: ten b-values from 0 to 10000, here evenly spaced.
    "ideal": _Scheme(128, _linear(*((round(10000 * i / 9), 128) for i in range(1, 10))), 12.9, (21.8,)),
    # Coelho 2019, §3.3.3: single encoding, and double encoding with 30 parallel and 30 perpendicular pairs.
    "coelho_sde": _Scheme(5, _linear((1000, 30), (2000, 30))),
    "coelho_dde": _Scheme(5, tuple((b, 15, shape) for shape in (LINEAR, PLANAR) for b in (1000, 2000))),
    # Ours: small, yet with the planar shells that make the Standard Model identifiable.
    "demo": _Scheme(6, (*_linear((1000, 20), (2000, 30), (5000, 40)), (1000, 15, PLANAR), (2000, 30, PLANAR))),
    # Ours: several diffusion times, for exchange.
    "multi_delta": _Scheme(12, _linear((1000, 20), (2500, 20), (5000, 30), (7500, 30)), 4.0, (12, 20, 40)),
    # Ours: several echo times, for relaxation.
    "multi_te": _Scheme(4, _linear((1000, 15), (2500, 25), (5000, 30)), 12.0, (28,), (65, 90, 130)),
}

# Scherrer et al. 2015: the count of b = 0 volumes, and the b-values of further inner shells of 6 directions.
CUSPS = {"cusp65": (5, ()), "cusp90": (12, (400, 600, 800))}
NAMES = (*SCHEMES, *CUSPS)


def _cusp(n_b0: int, inner: tuple[int, ...]) -> dict[str, Any]:
    """Cube and sphere: 30 gradients at b = 1000, and 30 between them that reach out to the enclosing cube."""
    axes = spread_directions(60)
    closeness = (axes @ axes.T) ** 8
    outer = np.arange(60) % 2 == 1
    for _ in range(200):  # swap the two that are most crowded among their own, while that helps
        crowding = (closeness * np.where(outer == outer[:, None], 1, -1)).sum(1) - 1
        gain = crowding[outer, None] + crowding[~outer] + 2 * closeness[np.ix_(outer, ~outer)]
        if gain.max() < 1e-9:
            break
        first, second = np.unravel_index(gain.argmax(), gain.shape)
        swapped = [np.flatnonzero(outer)[first], np.flatnonzero(~outer)[second]]
        outer[swapped] = ~outer[swapped]
    cube = np.round(1000 / np.abs(axes[outer]).max(1) ** 2)
    return {
        "bvals": np.concatenate([np.zeros(n_b0), np.repeat(inner, 6), np.full(30, 1000), cube]),
        "bvecs": np.concatenate([np.zeros((n_b0, 3)), *[spread_directions(6)] * len(inner), axes[~outer], axes[outer]]),
    }


def named_tables(name: str) -> dict[str, Any]:
    """The arguments of `Protocol` for a named scheme."""
    if name in CUSPS:
        return _cusp(*CUSPS[name])
    if name not in SCHEMES:
        raise InputError(f"There is no protocol named {name!r}. Choose from {', '.join(NAMES)}.")
    scheme = SCHEMES[name]
    shells = [(*shell, big_delta) for big_delta in scheme.big_deltas for shell in scheme.shells]
    bvals, counts, shapes, big_deltas = zip((0, scheme.n_b0, LINEAR, scheme.big_deltas[0]), *shells, strict=True)
    tables: dict[str, Any] = {
        "bvals": np.repeat(bvals, counts),
        "bvecs": np.concatenate([np.zeros((scheme.n_b0, 3)), *map(spread_directions, counts[1:])]),
        "bshape": np.repeat(shapes, counts),
        "small_delta": scheme.small_delta,
        "big_delta": None if scheme.small_delta is None else np.repeat(np.array(big_deltas), counts),
    }
    if scheme.echo_times:
        repeated = np.tile(np.arange(sum(counts)), len(scheme.echo_times))
        tables = {name: x[repeated] if isinstance(x, np.ndarray) else x for name, x in tables.items()}
        tables["te"] = np.repeat(scheme.echo_times, sum(counts))
    return tables
