"""Searching a budget's protocols."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import differential_evolution
from scipy.stats import qmc

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.acquisition.shells import cluster
from sbi_dmri.design.budget import FEWEST_DIRECTIONS, Budget, ShellSpace, apportion, assemble, rounded_down
from sbi_dmri.design.cumulant_bound import HIGHEST_B, best_tensors
from sbi_dmri.errors import InputError

_OUT_OF_REACH = 1e6  # the cost of a protocol that the budget does not allow; above any other

# All judgement.
_POPULATION = 24  # protocols in each generation
_MUTATION = (0.3, 0.9)  # the range of the differential weight
_EVALUATIONS_PER_START = 100  # what one start of the search for the cumulants counts as
_SHELL_GAP = 0.15  # of the highest b, between the shells into which its measurements are gathered
_SHELL_SPREAD = 0.6  # the widest of those, relative to its b
REFERENCES = 0.07  # the share of b = 0 volumes, where the objective takes S₀ as known


def best_shells(space: ShellSpace, cost: Callable[[Protocol], float], evaluations: int, seed: int) -> Protocol:
    """By differential evolution, since counts and shapes are discrete, and a simulated cost is rough."""

    def objective(u: np.ndarray) -> float:
        try:
            protocol = space.protocol(u)
        except InputError:
            return _OUT_OF_REACH
        return cost(protocol)

    start = qmc.LatinHypercube(space.size, rng=seed).random(_POPULATION)
    generations = max(1, evaluations // _POPULATION - 1)
    optimum = differential_evolution(
        objective,
        [(0, 1)] * space.size,
        maxiter=generations,
        init=start,
        tol=0,
        polish=False,
        rng=seed,
        mutation=_MUTATION,
    )
    if optimum.fun >= _OUT_OF_REACH:
        raise InputError("No protocol that was tried is within the gradients' reach. Allow longer pulses.")
    return space.protocol(optimum.x, final=True)


def best_for_cumulants(budget: Budget, b_scale: float, evaluations: int, seed: int) -> Protocol:
    """Every measurement is free, and those that end up alike become a shell, whose directions are then spread."""
    references = max(1, round(REFERENCES * budget.volumes))
    count = budget.volumes - references
    shapes = (min(budget.shapes), max(budget.shapes))
    has_two_shapes = min(map(abs, shapes)) >= 0.3 and shapes[1] - shapes[0] >= 0.5  # and neither is spherical
    if budget.gradient is not None or not 30 <= count <= 200 or not has_two_shapes:
        raise InputError(
            "The cumulants need 32 to 215 volumes, linear and planar shapes, and --max-b alone. Give those."
        )
    highest = min(budget.highest_b * b_scale, HIGHEST_B)
    b, shape, _ = best_tensors(count, highest, shapes, max(1, evaluations // _EVALUATIONS_PER_START), seed)
    allowed = np.array(budget.shapes)
    shape = allowed[np.abs(shape[:, None] - allowed).argmin(1)]
    groups = []
    for kind in np.unique(shape):
        volumes = np.flatnonzero(shape == kind)
        groups += [volumes[part] for part in cluster(b[volumes], gap=(_SHELL_GAP * highest, 0), spread=_SHELL_SPREAD)]
    shells = np.array([[rounded_down(np.median(b[group]) / b_scale), shape[group[0]]] for group in groups])
    sizes = np.array(list(map(len, groups)))
    kept = sizes >= FEWEST_DIRECTIONS  # the strays are shared out among the shells
    return assemble(shells[kept], apportion(sizes[kept], count), references, spread=True)
