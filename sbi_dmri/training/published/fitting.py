"""Fitting a MAF by maximum likelihood to a fixed set of its variables z [n, size] and their features [n, features].

The two ways follow the same rules. They draw their batches differently, so each recipe keeps to its own.
"""

import contextlib
import copy
import io
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.training.published.maf import MaskedAutoregressive

_BATCH_SIZE = 100  # the thesis's
_LEARNING_RATE = 5e-4  # of Adam; the thesis's
_HELD_OUT = 0.1  # share of the rows; sbi's default
_PATIENCE = 20  # epochs without a lower validation loss; sbi's default
_LARGEST_GRADIENT = 5.0  # Euclidean norm; sbi's default


def fit(maf: MaskedAutoregressive, z: Tensor, features: Tensor, max_epochs: int, seed: int) -> list[float]:
    """Adam with early stopping, which keeps the best epoch's weights. Returns each epoch's validation loss."""
    rng = np.random.default_rng(seed)
    held_out, rows = np.split(rng.permutation(len(z)), [max(int(_HELD_OUT * len(z)), 1)])
    weights = list(maf.parameters())
    optimizer = torch.optim.Adam(weights, _LEARNING_RATE, fused=z.is_cpu)

    def loss(chosen: np.ndarray) -> Tensor:
        index = torch.tensor(chosen, device=z.device)
        return -maf.log_density(z[index], features[index]).mean()

    losses: list[float] = []
    best_weights = copy.deepcopy(maf.state_dict())
    for epoch in range(max_epochs):
        rng.shuffle(rows)
        for start in range(0, len(rows), _BATCH_SIZE):
            optimizer.zero_grad()
            loss(rows[start : start + _BATCH_SIZE]).backward()
            torch.nn.utils.clip_grad_norm_(weights, _LARGEST_GRADIENT)
            optimizer.step()
        with torch.no_grad():
            losses.append(float(loss(held_out)))
        best_epoch = int(np.argmin(losses))
        if best_epoch == epoch:
            best_weights = copy.deepcopy(maf.state_dict())
        elif epoch - best_epoch >= _PATIENCE:
            break
    maf.load_state_dict(best_weights)
    maf.zero_grad()
    return losses


def fit_through_sbi(maf: MaskedAutoregressive, z: Tensor, features: Tensor, max_epochs: int, seed: int) -> None:
    from nflows import distributions, flows
    from sbi.inference import NPE
    from sbi.neural_nets.estimators import NFlowsFlow

    base = distributions.StandardNormal(z.shape[1:]).float()  # it holds a float64, which not every device has
    flow = flows.Flow(maf.transform, base.to(z.device))
    estimator = NFlowsFlow(flow, z.shape[1:], features.shape[1:])
    tracker: Any = NoTracker()
    with torch.random.fork_rng(devices=[]), warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        torch.manual_seed(seed)
        trainer = NPE(None, lambda theta, x: estimator, str(z.device), tracker=tracker, show_progress_bars=False)
        trainer.append_simulations(z, maf.standardised(features))
        trained = trainer.train(
            training_batch_size=_BATCH_SIZE, learning_rate=_LEARNING_RATE, max_num_epochs=max_epochs
        )
    flow.load_state_dict(trained.net.state_dict())


class NoTracker:
    """Stops sbi from writing TensorBoard logs into the working folder."""

    log_dir = None

    def __getattr__(self, name: str) -> Any:
        return lambda *arguments, **keywords: None
