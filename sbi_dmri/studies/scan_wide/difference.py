"""One region's difference along a term, and what each cause would add to it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from sbi_dmri.studies.amplitudes import RegionAmplitudes
from sbi_dmri.studies.artefacts import Artefact, unevenness
from sbi_dmri.studies.contrasts import shrunk_covariance
from sbi_dmri.studies.coordinates import BETWEEN_SUBJECTS

# All are judgement.
_UNEVEN_TISSUE = 0.4  # as `Artefact.unevenness`
_INEXACT_TISSUE = 0.05  # as `Artefact.inexactness`, beyond the doubt that the draws of J hold
_BETWEEN_SCANS = 0.2  # how much an artefact usually varies from scan to scan, in its usual size
_MOST_AXES = 12  # of a region's amplitudes


@dataclass(frozen=True)
class Difference:
    """d_r over the term's span, in the few directions in which anything shows. In those, e_r has the covariance I.

    Attributes:
        errors: each subject's part in its error, [subjects, directions].
        loadings: [A_r J_r], for artefacts of their usual size; [directions, causes].
        unevenness: the covariance of u_r for a unit variance of each cause, [causes, directions, directions].
        own: that of J_r δ_r, for a unit variance of δ_r.
    """

    estimate: np.ndarray
    errors: np.ndarray
    loadings: np.ndarray
    unevenness: np.ndarray
    own: np.ndarray

    @classmethod
    def of(
        cls,
        region: RegionAmplitudes,
        artefacts: Sequence[Artefact],
        weights: np.ndarray,
        errors: np.ndarray,
        dof: float,
        shared: int,
        is_tissue: bool,
    ) -> "Difference":
        """From a contrast's `weights` and `errors`. Only tissue takes part in the `shared` coordinates of γ.

        The directions are those in which subjects are expected to vary most, relative to the noise. Their errors are
        nearly uncorrelated, so shrinking the scatter towards its diagonal costs little there.
        """
        signatures = region.signatures * [artefact.usual for artefact in artefacts]
        slopes = region.slopes
        changes = np.einsum("dic,djc->cij", slopes, slopes) / len(slopes)
        mean_slopes = slopes.mean(0)
        own = _with_rough_diagonal(changes, _INEXACT_TISSUE).sum(0)

        noise = weights**2 @ region.noise.sizes * region.noise.mean
        expected = BETWEEN_SUBJECTS**2 * own + _BETWEEN_SCANS**2 * signatures @ signatures.T
        axes = linalg.eigh(expected, noise + 1e-9 * np.trace(noise) * np.eye(len(noise)))[1][:, -_MOST_AXES:]
        covariance, _ = shrunk_covariance((errors @ axes).T @ (errors @ axes), axes.T @ noise @ axes, dof)
        whitening = np.linalg.solve(np.linalg.cholesky(covariance), axes.T)

        # γ acts through the mean slopes. Their doubt, like the unevenness, differs from region to region.
        alike = np.einsum("ic,jc->cij", mean_slopes, mean_slopes)
        of_tissue = _with_rough_diagonal(changes, _INEXACT_TISSUE) - (1 - _UNEVEN_TISSUE**2) * alike
        if not is_tissue:
            mean_slopes, of_tissue = np.zeros((len(noise), shared)), np.zeros((shared, *noise.shape))
        return cls(
            estimate=whitening @ (weights @ region.values),
            errors=errors @ whitening.T,
            loadings=whitening @ np.column_stack([signatures, mean_slopes]),
            unevenness=whitening @ np.concatenate([unevenness(signatures, artefacts), of_tissue]) @ whitening.T,
            own=whitening @ own @ whitening.T,
        )


def _with_rough_diagonal(covariances: np.ndarray, share: float) -> np.ndarray:
    """With an independent error of that `share` in each amplitude."""
    return covariances * (1 + share**2 * np.eye(covariances.shape[-1]))
