"""The groups of volumes whose residuals show the noise: repeated b = 0 volumes, and shells less their harmonics."""

from dataclasses import dataclass

import numpy as np

from sbi_dmri.acquisition import harmonics
from sbi_dmri.acquisition.protocol import Protocol, Shell

ENOUGH_DOF = 120  # σ is then known to 1/√(2ν) = 6%
_FEWEST_DOF = 8  # σ is then known to 25%; with fewer, it is better averaged over than estimated

# All of these are judgement.
_FEWEST_DOF_TO_POOL = 2
_ENOUGH_DOF_TO_POOL = 4  # with these from low b, neighbours are safer than higher shells
_LOW_B = 1.3  # ms/µm²
_HIGH_SHELL_DOF = 12  # enough to check the b = 0 volumes against
_ROUGHLY_FITTED = 0.35  # ms/µm²; the fit of a shell below this leaves a little anatomy
# The order that takes white matter's own angular detail, up to each b·|β| in ms/µm², to well below the noise.
_ORDER_NEEDED = ((0.1, 0), (0.35, 2), (1.3, 4), (2.6, 6), (5.5, 8), (np.inf, 12))
_LEAST_ORDER = 4  # a shell that needs more, and cannot afford even this, is no source
_MOST_FITTED = 0.75  # of a shell's degrees of freedom, where there are no neighbours to pool
_JITTER = 0.005  # of a shell's b; a wider range of b-values is fitted too
_UNWEIGHTED = 20  # s/mm²; a "b = 0" above this is attenuated by several percent, which is not noise


@dataclass(frozen=True)
class Source:
    """A group of `volumes` at one `b`, to which a linear model is fitted.

    Attributes:
        residuals: an orthonormal basis R of what the fit leaves, [volumes, degrees of freedom].
        clean: whether the fit takes up all anatomy, so that RᵀS is only noise.
    """

    b: float
    volumes: np.ndarray
    residuals: np.ndarray
    clean: bool

    @classmethod
    def of(cls, b: float, volumes: np.ndarray, design: np.ndarray, clean: bool) -> "Source":
        vectors, singular_values, _ = np.linalg.svd(design)
        rank = np.count_nonzero(singular_values > 1e-6 * singular_values[0])
        return cls(b, volumes, vectors[:, rank:], clean)

    @property
    def dof(self) -> int:
        return self.residuals.shape[1]


def residual_sources(protocol: Protocol, spatial: bool) -> list[Source]:
    """All of them: the clean ones first, and by rising b. `spatial` is whether neighbours can be pooled."""
    references = [_reference_source(protocol, volumes) for volumes in protocol.reference_groups]
    shells = [source for shell in protocol.shells if (source := _shell_source(protocol, shell, spatial))]
    return sorted(references + shells, key=lambda source: (not source.clean, source.b))


def low_b_sources(protocol: Protocol, spatial: bool) -> list[Source]:
    """The first few, which σ is estimated from; none if all together are too few. Unclean ones are the last resort."""
    fewest = _FEWEST_DOF_TO_POOL if spatial else _FEWEST_DOF
    chosen: list[Source] = []
    for source in residual_sources(protocol, spatial):
        if not source.clean:
            wanted = fewest
        elif spatial and source.b > _LOW_B:
            wanted = _ENOUGH_DOF_TO_POOL
        else:
            wanted = ENOUGH_DOF
        if source.dof and total_dof(chosen) < wanted:
            chosen.append(source)
    return chosen if total_dof(chosen) >= fewest else []


def high_b_sources(protocol: Protocol, spatial: bool) -> list[Source]:
    """The highest clean shells, in which fluid is too dark to pulsate."""
    shells = [source for source in residual_sources(protocol, spatial) if source.clean and source.dof and source.b > 0]
    return first_reaching(shells[::-1], _HIGH_SHELL_DOF)


def noise_only_sources(protocol: Protocol) -> list[Source]:
    """Those in which neighbours share no anatomy. The roughly fitted shells are the last resort."""
    clean = [source for source in residual_sources(protocol, True) if source.clean and source.dof]
    safe = [source for source in clean if not 0 < source.b < _ROUGHLY_FITTED]
    return safe if total_dof(safe) >= _ENOUGH_DOF_TO_POOL else clean


def total_dof(sources: list[Source]) -> int:
    return sum(source.dof for source in sources)


def first_reaching(sources: list[Source], dof: int) -> list[Source]:
    """The first few that together have `dof` degrees of freedom, or else all."""
    return sources[: 1 + np.searchsorted(np.cumsum([source.dof for source in sources]), dof)]


def _reference_source(protocol: Protocol, volumes: np.ndarray) -> Source:
    design = np.ones((len(volumes), 1))
    if protocol.bvals[volumes].max() > _UNWEIGHTED:
        weighting = protocol.bvals[:, None] if protocol.bvecs is None else protocol.btensors.reshape(-1, 9)
        design = np.column_stack([design, weighting[volumes]])
    return Source.of(0, volumes, design, True)


def _shell_source(protocol: Protocol, shell: Shell, spatial: bool) -> Source | None:
    """Fitted with harmonics of one order more than its anatomy needs, or of the highest that it can afford."""
    if protocol.bvecs is None or shell.bshape == 0:
        return Source.of(shell.b, shell.volumes, np.ones((len(shell), 1)), True)
    needed = next(order for limit, order in _ORDER_NEEDED if shell.b * abs(shell.bshape) <= limit)
    # Where neighbours can be pooled, degrees of freedom are better spent on leaving no anatomy behind.
    most_terms = len(shell) - _FEWEST_DOF_TO_POOL if spatial else _MOST_FITTED * len(shell)
    order = max((n for n in range(0, needed + 3, 2) if harmonics.n_coefficients(n) <= most_terms), default=-1)
    if order < min(needed, _LEAST_ORDER):
        return None
    # Only the span of the harmonics matters here, so their conditioning does not.
    design = harmonics.basis(protocol.bvecs[shell.volumes], order)
    jitter = protocol.b[shell.volumes] / shell.b - 1
    if np.ptp(jitter) > _JITTER:
        design = np.column_stack([design, jitter])
    return Source.of(shell.b, shell.volumes, design, order >= needed)
