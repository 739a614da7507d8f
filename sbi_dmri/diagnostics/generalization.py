"""A model's error on measurements that it was not given (Durviaux 2017, ch. 3)."""

from dataclasses import dataclass

import numpy as np
import torch

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.inference.prediction import DRAWS, Predictor

ESTIMATORS = ("632", "cv", "fit")
MOST_RESAMPLES = 200  # folds and bootstrap samples together; judgement
_VALUES_AT_ONCE = 2**16  # voxels × volumes; judgement
_FEWEST_AT_ONCE = 8  # voxels; judgement


@dataclass(frozen=True)
class Resamples:
    """`kept` is [resamples, volumes]: all volumes, then each fold's rest, then each bootstrap sample.

    b = 0 volumes are always kept. A volume drawn twice by the bootstrap tells a posterior no more than once.
    """

    kept: np.ndarray
    folds: int

    @classmethod
    def draw(cls, protocol: Protocol, folds: int, bootstraps: int, seed: int) -> "Resamples":
        rng = np.random.default_rng(seed)
        # Dealt out shell by shell, so that every fold takes its share of each.
        weighted = np.concatenate([rng.permutation(shell.volumes) for shell in protocol.shells])
        if not (2 <= folds <= len(weighted) and bootstraps >= 1 and folds + bootstraps <= MOST_RESAMPLES):
            raise InputError(
                f"{folds} folds and {bootstraps} bootstrap samples will not do for {len(weighted)} weighted volumes. "
                f"Give 2 folds or more, 1 sample or more, and at most {MOST_RESAMPLES} together."
            )
        kept = np.tile(protocol.is_b0, (1 + folds + bootstraps, 1))
        kept[0] = True
        for fold in range(folds):
            kept[1 + fold, weighted] = np.arange(len(weighted)) % folds != fold
        for row in kept[1 + folds :]:
            row[rng.choice(weighted, len(weighted))] = True
        return cls(kept, folds)

    def weights(self, protocol: Protocol) -> np.ndarray:
        """[estimators, resamples, volumes]: each estimator at a volume is a weighted sum of squared errors there.

        E_632 = 0.368 E_fit + 0.632 E_boot, where E_boot is the mean over the bootstrap samples that lack the volume
        (Durviaux 2017, ch. 3).
        """
        fit, cv, bootstrap = np.zeros((3, *self.kept.shape))
        fit[0] = ~protocol.is_b0
        cv[1 : 1 + self.folds] = ~self.kept[1 : 1 + self.folds]
        left_out = ~self.kept[1 + self.folds :]
        bootstrap[1 + self.folds :] = left_out / np.maximum(left_out.sum(0), 1)
        # A volume that every bootstrap sample holds gets its cross-validated error instead.
        bootstrap += cv * ~left_out.any(0)
        return np.stack([0.368 * fit + 0.632 * bootstrap, cv, fit])


@torch.no_grad()
def predictions(
    predictor: Predictor, index: int, signal: np.ndarray, sigma: np.ndarray | None, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """What resample `index` predicts of `signal` [voxels, volumes], and the signal itself, both as shares of S₀.

    `sigma` is as for `Features`, and must itself come from the predictor's `kept` volumes alone.
    """
    posterior = predictor.posterior
    features = posterior.features
    kept = posterior.tensor(predictor.kept)
    rng = np.random.default_rng(seed)
    size = max(_FEWEST_AT_ONCE, _VALUES_AT_ONCE // signal.shape[1])
    predicted, measured = np.empty((2, *signal.shape), np.float32)

    for start in range(0, len(signal), size):
        part = slice(start, start + size)
        whole = posterior.tensor(signal[part])
        noise = None if sigma is None else posterior.tensor(sigma[part])
        given = whole * kept  # whatever follows cannot see the rest
        s0 = features.per_volume(features.s0(given))
        uniform = posterior.tensor(rng.random((len(given), DRAWS, 2, posterior.network.coordinates)))
        level = None if noise is None else noise[:, :1] / s0
        predicted[part] = predictor(features.variants[index](given, noise), given / s0, level, uniform).cpu().numpy()
        measured[part] = (whole / s0).cpu().numpy()
    return predicted, measured
