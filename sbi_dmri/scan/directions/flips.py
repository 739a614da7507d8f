"""The ways in which the axes of b-vectors get flipped and swapped."""

import itertools
from dataclasses import dataclass

import numpy as np

_OBLIQUE = np.cos(np.radians(0.5))  # an image whose axes are turned further from the table's is oblique; judgement

_ORDERS = sorted(itertools.permutations(range(3)), key=lambda order: np.not_equal(order, range(3)).sum())
_SIGNS = ([1, 1, 1], [-1, 1, 1], [1, -1, 1], [1, 1, -1])  # g and −g encode alike, so one negation is enough
# The signed permutations, [24, 3, 3]: the identity first, and then the simplest. A "flip" is an index into them.
FLIPS = np.array([np.diag(signs) @ np.eye(3)[list(order)] for order in _ORDERS for signs in _SIGNS])
# They are a group: FLIPS[PRODUCT[i, j]] = ±FLIPS[i] FLIPS[j].
PRODUCT = np.abs(np.einsum("iab,jbc,kac->ijk", FLIPS, FLIPS, FLIPS)).argmax(2)
INVERSE = PRODUCT.argmin(1)


@dataclass(frozen=True, eq=False)
class Frame:
    """Axes along which a flip may have been made; `axes` takes b-vectors to them."""

    kind: str
    axes: np.ndarray

    @property
    def flips(self) -> np.ndarray:
        """`FLIPS` along these axes, as they act on the table's b-vectors."""
        return self.axes.T @ FLIPS @ self.axes

    def flipped(self, bvecs: np.ndarray, flips: np.ndarray) -> np.ndarray:
        """Each of `bvecs` after its own of `flips`."""
        return np.einsum("iab,ib->ia", self.flips[flips], bvecs)

    def name(self, flip: int) -> str:
        """As an instruction."""
        order = np.abs(FLIPS[flip]).argmax(1)
        signs = FLIPS[flip].sum(1)
        moved = ["xyz"[axis] for axis in range(3) if order[axis] != axis]
        steps = [f"negate {'xyz'[axis]}" for axis in np.flatnonzero(signs < 0)]
        if len(moved) == 2:
            steps.insert(0, f"swap {moved[0]} and {moved[1]}")
        elif moved:
            steps.insert(0, f"put {', '.join('xyz'[axis] for axis in order)} in the places of x, y, z")
        return ", then ".join(steps) + (", along the image's axes" if self.kind == "image" else "")


def frames(to_steps: np.ndarray | None) -> list[Frame]:
    """The table's, and the image's too if that is oblique to it."""
    table = Frame("table", np.eye(3))
    if to_steps is None:
        return [table]
    left, _, right = np.linalg.svd(to_steps)
    axes = left @ right  # the nearest orthogonal matrix
    return [table] if np.abs(axes).max(1).min() > _OBLIQUE else [table, Frame("image", axes)]


def quadrupole(vectors: np.ndarray) -> np.ndarray:
    """g gᵀ − I/3 of unit vectors [..., 3], in an orthonormal basis of traceless tensors, [..., 5]."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.stack([x * y, x * z, y * z, (x * x - y * y) / 2, (3 * z * z - 1) / np.sqrt(12)], -1) * np.sqrt(2)
