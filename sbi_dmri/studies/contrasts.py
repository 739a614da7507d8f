"""Regression with errors that hold for unequal variances and for repeated sessions of a subject.

A term's estimate is Σ_i a_i y_i, by generalised least squares with one working correlation between a subject's
scans. Its covariance is the bias-reduced sandwich over subjects (CR2), with the degrees of freedom of Bell and
McCaffrey (2002). No library that we know gives that for a vector y.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sbi_dmri.studies.design import standardised

_WORKING_CORRELATION = 0.6  # a wrong one costs a little power, and nothing else


@dataclass(frozen=True)
class Contrast:
    """`weights` is a [scans]; `influence` [subjects, scans] turns y into each subject's part in the error."""

    weights: np.ndarray
    influence: sparse.csr_array
    basis: tuple[np.ndarray, np.ndarray]
    dof: float

    def of(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The estimate, and its covariance, from y [scans, responses]."""
        parts = self.influence @ (y - self.basis[0] @ (self.basis[1] @ y))
        return self.weights @ y, parts.T @ parts


def contrasts(x: np.ndarray, subjects: np.ndarray, terms: int) -> list[Contrast | None]:
    """Of the `terms` columns of x that follow its intercept; None for one that has no estimate or no error."""
    scaled, index = standardised(x), np.unique(subjects, return_inverse=True)[1]
    members = sparse.csr_array((np.ones(len(x)), (index, np.arange(len(x)))))
    sizes = np.bincount(index)
    shrinkage = (1 - (1 + sizes * _WORKING_CORRELATION / (1 - _WORKING_CORRELATION)) ** -0.5) / sizes
    whitening = sparse.eye_array(len(x)) - members.T @ sparse.diags_array(shrinkage) @ members
    left, values, right = np.linalg.svd(whitening @ scaled, full_matrices=False)
    rank = np.count_nonzero(values > 1e-7 * values[0])
    left, solver = left[:, :rank], right[:rank].T / values[:rank]
    basis = scaled @ solver, (whitening @ left).T  # their product gives the fitted values
    each: list[Contrast | None] = []
    for term in range(1, terms + 1):
        if np.square(right[:rank, term]).sum() < 1 - 1e-8:
            each.append(None)
            continue
        white = left @ solver[term] / x[:, term].std()
        leveraged, hidden = _for_leverage(white, left, index)
        if hidden > 1e-6 * (white @ white):  # one subject alone fixes a part of it, whose scatter is then unknown
            each.append(None)
            continue
        adjusted = members * leveraged
        # The Gram matrix of the subjects' parts is diag(d) − PPᵀ, if the working covariance is true.
        d, p = adjusted.power(2).sum(1), adjusted @ left
        overlap = np.square(p).sum(1)
        dof = (d - overlap).sum() ** 2 / max((d @ d - 2 * d @ overlap + np.square(p.T @ p).sum()), 1e-300)
        each.append(Contrast(whitening @ white, sparse.csr_array(adjusted @ whitening), basis, float(dof)))
    return each


def _for_leverage(weights: np.ndarray, basis: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, float]:
    """(I − H_ss)^(−1/2) a_s for each subject s, where H = basis basisᵀ; and |a|² where that has no inverse."""
    hidden = 0.0
    adjusted, sizes, order = np.empty_like(weights), np.bincount(index), np.argsort(index, kind="stable")
    for size in np.unique(sizes):
        rows = order[sizes[index[order]] == size].reshape(-1, size)
        values, vectors = np.linalg.eigh(np.eye(size) - basis[rows] @ basis[rows].mT)
        roots = np.where(values > 1e-8, values.clip(1e-8) ** -0.5, 0)
        adjusted[rows] = np.einsum("sij,sj,skj,sk->si", vectors, roots, vectors, weights[rows])
        hidden += np.square(np.einsum("skj,sk->sj", vectors, weights[rows])[roots == 0]).sum()
    return adjusted, hidden
