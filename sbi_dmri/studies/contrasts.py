"""Regression with errors that hold for unequal variances and for repeated sessions of a subject.

A term's estimate is Σ_i a_i y_i, by generalised least squares with an exchangeable working correlation between a
subject's scans. Its covariance is the cluster-robust sandwich with bias-reduced linearisation (CR2), with subjects as
clusters and Satterthwaite's degrees of freedom (Bell and McCaffrey 2002). With one scan of each subject, that is
ordinary least squares with HC2 errors. No library that we know gives it for a vector y.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from sbi_dmri.studies.design import LEVERAGE_TOLERANCE, RANK_TOLERANCE, standardised

_WORKING_CORRELATION = 0.6  # between two scans of a subject; judgement. A wrong one costs only a little power
# Shares of a squared length that are taken for rounding errors:
_OUTSIDE_ROW_SPACE = 1e-8  # of a term that is estimable
_AT_FULL_LEVERAGE = 1e-6  # of weights whose variance is estimable


@dataclass(frozen=True)
class Contrast:
    """One term of a regression.

    Attributes:
        weights: the a_i, [scans].
        influence: turns the residuals into each subject's part in the estimate's error, [subjects, scans].
        basis, projection: [scans, rank] and [rank, scans]. Their product is the hat matrix, which fits values to y.
        dof: the degrees of freedom of the covariance.
    """

    weights: np.ndarray
    influence: sparse.csr_array
    basis: np.ndarray
    projection: np.ndarray
    dof: float

    def of(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The estimate [responses] and its covariance [responses, responses], from y [scans, responses]."""
        errors = self.errors(y)
        return self.weights @ y, errors.T @ errors

    def errors(self, y: np.ndarray) -> np.ndarray:
        """Each subject's part in the estimate's error, [subjects, responses], with the subjects in sorted order."""
        return self.influence @ (y - self.basis @ (self.projection @ y))


def contrasts(x: np.ndarray, subjects: np.ndarray, terms: int) -> list[Contrast | None]:
    """Of the `terms` columns of x [scans, columns] that follow its intercept. Further columns are nuisances.

    It is None for a term that other columns determine, or that rests on one subject, whose scatter is unknown.
    """
    regression = _Regression(x, subjects)
    return [regression.contrast(column) for column in range(1, terms + 1)]


def contrast_of(x: np.ndarray, subjects: np.ndarray, column: int) -> Contrast | None:
    """As `contrasts`, for one column."""
    return _Regression(x, subjects).contrast(column)


def shrunk_covariance(scatter: np.ndarray, noise: np.ndarray, dof: float) -> tuple[np.ndarray, float]:
    """The scale matrix and degrees of freedom of a multivariate t, from a `scatter` S [p, p] of few subjects.

    1. Linear shrinkage towards the diagonal: (1 − λ)S + λ diag S, with λ = min(1, (p/dof)²) by judgement.
    2. Its eigenvalues relative to the `noise` are raised to 1, since no direction can vary by less than that.
    3. As in Hotelling's T², estimated correlations cost p − 1 degrees of freedom, of which 1 − λ are charged here. The
       matrix is widened by the ratio of `dof` to those that remain.
    """
    size = len(scatter)
    shrinkage = min(1, (size / dof) ** 2)
    shrunk = (1 - shrinkage) * scatter + shrinkage * np.diag(scatter.diagonal())

    noise = noise + 1e-9 * np.trace(noise) * np.eye(size)
    ratios, eigenvectors = linalg.eigh(shrunk, noise)
    noise_root = noise @ eigenvectors
    floored = (noise_root * ratios.clip(1)) @ noise_root.T

    remaining_dof = dof - (size - 1) * (1 - shrinkage)
    return floored * dof / remaining_dof, remaining_dof


class _Regression:
    """By the singular value decomposition WX = USVᵀ of the whitened design, which may lack full rank."""

    def __init__(self, x: np.ndarray, subjects: np.ndarray) -> None:
        self._x = x
        self._subject_of = np.unique(subjects, return_inverse=True)[1]
        self._membership = sparse.csr_array((np.ones(len(x)), (self._subject_of, np.arange(len(x)))))
        self._whitening = _whitening(self._membership)
        scaled = standardised(x)
        u, singular_values, vt = np.linalg.svd(self._whitening @ scaled, full_matrices=False)
        rank = np.count_nonzero(singular_values > RANK_TOLERANCE * singular_values[0])
        self._u = u[:, :rank]
        self._v = vt[:rank].T
        self._v_over_s = self._v / singular_values[:rank]
        self._basis = scaled @ self._v_over_s
        self._projection = (self._whitening @ self._u).T

    def contrast(self, column: int) -> Contrast | None:
        is_estimable = np.square(self._v[column]).sum() >= 1 - _OUTSIDE_ROW_SPACE
        if not is_estimable:
            return None
        white_weights = self._u @ self._v_over_s[column] / self._x[:, column].std()
        adjusted = _cr2_adjusted(white_weights, self._u, self._subject_of)
        if adjusted is None:
            return None
        by_subject = self._membership * adjusted
        return Contrast(
            weights=self._whitening @ white_weights,
            influence=sparse.csr_array(by_subject @ self._whitening),
            basis=self._basis,
            projection=self._projection,
            dof=_satterthwaite_dof(by_subject, self._u),
        )


def _whitening(membership: sparse.csr_array) -> sparse.csr_array:
    """W [scans, scans], the inverse root of the working covariance, from which scans are whose [subjects, scans].

    For a subject's n scans, that covariance is I + r11ᵀ with r = ρ/(1 − ρ). So W = I − (1 − (1 + nr)^(−½)) 11ᵀ/n.
    """
    sessions = membership.sum(1)
    removed = (1 - (1 + sessions * _WORKING_CORRELATION / (1 - _WORKING_CORRELATION)) ** -0.5) / sessions
    return sparse.eye_array(membership.shape[1]) - membership.T @ sparse.diags_array(removed) @ membership


def _cr2_adjusted(weights: np.ndarray, u: np.ndarray, subject_of: np.ndarray) -> np.ndarray | None:
    """(I − H_ss)^(−½) a_s for the scans of each subject s, where H = UUᵀ is the hat matrix; [scans].

    It is None if the `weights` a reach where I − H_ss is singular: there the fit leaves the subject no residual.
    """
    adjusted = np.empty_like(weights)
    at_full_leverage = 0.0
    sessions = np.bincount(subject_of)
    by_subject = np.argsort(subject_of, kind="stable")
    for count in np.unique(sessions):
        rows = by_subject[sessions[subject_of[by_subject]] == count].reshape(-1, count)  # [subjects, their scans]
        values, vectors = np.linalg.eigh(np.eye(count) - u[rows] @ u[rows].mT)
        is_singular = values <= LEVERAGE_TOLERANCE
        inverse_roots = np.where(is_singular, 0, values.clip(LEVERAGE_TOLERANCE) ** -0.5)
        components = np.einsum("skj,sk->sj", vectors, weights[rows])
        adjusted[rows] = np.einsum("sij,sj->si", vectors, inverse_roots * components)
        at_full_leverage += np.square(components[is_singular]).sum()
    return None if at_full_leverage > _AT_FULL_LEVERAGE * (weights @ weights) else adjusted


def _satterthwaite_dof(by_subject: sparse.csr_array, u: np.ndarray) -> float:
    """(tr G)² / tr G², where G is the covariance of the subjects' parts in the error if the working one is true.

    With the adjusted weights A [subjects, scans], G = A(I − UUᵀ)Aᵀ = diag(d) − PPᵀ, which is never formed.
    """
    d = by_subject.power(2).sum(1)
    p = by_subject @ u
    fitted = np.square(p).sum(1)
    trace = (d - fitted).sum()
    trace_of_square = d @ d - 2 * d @ fitted + np.square(p.T @ p).sum()
    return float(trace**2 / max(trace_of_square, 1e-300))
