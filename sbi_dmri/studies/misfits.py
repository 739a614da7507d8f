"""A lesion that the model cannot explain is left out of its region's mean. It still is a change."""

from collections.abc import Sequence

import numpy as np

from sbi_dmri.studies.contrasts import Contrast
from sbi_dmri.studies.scans import ScanRegions
from sbi_dmri.studies.significance import t_tests

_NEGLIGIBLE = 0.02  # of a region's voxels, over a term's span; judgement


def excess_misfits(scan: ScanRegions) -> np.ndarray:
    """Each region's share of unexplained voxels, less the share that is usual in the scan, as from noise or motion.

    That is the lower median of its regions and one without any, so that a lesion in one of two regions stands out.
    """
    return scan.unexplained - np.quantile([0, *scan.unexplained], 0.5, method="lower")


def misfits_p_value(excess: Sequence[float], voxels: np.ndarray, contrast: Contrast, span: float) -> float:
    """Of the hypothesis that a region's `excess` changes negligibly. Its variance is at least that of counting."""
    shares = np.array(excess)
    (estimate,), ((scatter,),) = contrast.of(shares[:, None])
    counting = contrast.weights**2 @ (np.abs(shares).mean() / voxels)
    beyond = np.maximum(abs(estimate) - _NEGLIGIBLE / span, 0)
    return float(t_tests(beyond, np.maximum(scatter, counting), contrast.dof))
