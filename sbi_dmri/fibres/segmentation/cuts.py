"""The area of a surface as a cut through a graph of voxels, and the cheapest cut (Boykov and Kolmogorov 2003)."""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

# Both are judgement.
_RESOLUTION = 64  # steps to a nat, since SciPy's flows are whole numbers
_DIRECTIONS = 2000  # over which the shares Ω are counted


def neighbourhood(shape: tuple[int, ...], spacing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One of each opposite pair of steps e to a neighbour [k, 3], and the area w that a cut through each stands for.

    By Cauchy and Crofton, w = V Ω / (‖e‖ ⟨|cos|⟩), where V is a voxel's volume, Ω the share of all directions that
    are nearest to ±e, and the mean cosine is ½ in space and 2/π in a plane. The unit of length makes V = 1.
    """
    extended = np.array(shape) > 1
    moves = [(-1, 0, 1) if is_extended else (0,) for is_extended in extended]
    steps = np.array([step for step in itertools.product(*moves) if step > (0, 0, 0)])
    edges = (steps * spacing)[:, extended] / np.exp(np.log(spacing[extended]).mean())
    lengths = np.linalg.norm(edges, axis=1)
    directions = _even_directions(extended.sum())
    nearest = np.abs(edges / lengths[:, None] @ directions).argmax(0)
    shares = np.bincount(nearest, minlength=len(steps)) / _DIRECTIONS
    return steps, shares / lengths / np.abs(directions[0]).mean()


def cheapest_cut(gains: np.ndarray, first: np.ndarray, second: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The boolean x [n] that minimises Σₖ costsₖ [x(firstₖ) ≠ x(secondₖ)] − Σᵢ gainsᵢ xᵢ."""
    n = len(gains)
    nodes = np.arange(n)
    source, sink = n, n + 1
    # A gain beyond all of a voxel's links settles it anyway, and would only overflow.
    limits = np.bincount(first, costs, n) + np.bincount(second, costs, n) + 1
    tails = np.concatenate([first, second, np.where(gains > 0, source, nodes)]).astype(np.int32)
    heads = np.concatenate([second, first, np.where(gains > 0, nodes, sink)]).astype(np.int32)
    capacities = np.rint(_RESOLUTION * np.concatenate([costs, costs, np.minimum(np.abs(gains), limits)]))
    graph = sparse.csr_array((capacities.astype(np.int32), (tails, heads)), shape=(n + 2, n + 2))
    unsaturated = (graph - maximum_flow(graph, source, sink).flow) > 0
    return np.isin(nodes, breadth_first_order(unsaturated, source, return_predecessors=False))


def _even_directions(dimensions: int) -> np.ndarray:
    """[dimensions, directions]: a Fibonacci spiral over half a sphere, or even steps around half a circle."""
    evenly = (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
    if dimensions == 3:
        angles = np.pi * (1 + 5**0.5) * np.arange(_DIRECTIONS)
        radii = np.sqrt(1 - evenly**2)
        return np.array([radii * np.cos(angles), radii * np.sin(angles), evenly])
    return np.array([np.cos(np.pi * evenly), np.sin(np.pi * evenly)])
