"""Trainings for tests of what happens around them."""

from functools import partial

from sbi_dmri.diagnostics import misfit
from sbi_dmri.flows import posterior
from sbi_dmri.posteriors import runs
from sbi_dmri.training import loop

_FEW = 200  # simulations


def train_briefly(monkeypatch, check_size=_FEW, **settings):
    """The network learns, with these `TrainerConfig` settings. Its calibration and misfit thresholds are rough."""
    monkeypatch.setattr(runs, "TrainerConfig", partial(runs.TrainerConfig, check_size=check_size, **settings))
    monkeypatch.setattr(misfit, "_SIMULATIONS", _FEW)


def train_a_token(monkeypatch):
    """Every stage of a training runs, on too few simulations to learn from."""
    train_briefly(monkeypatch, check_size=50, batch_size=100, round_size=2)
    monkeypatch.setattr(loop.Recipe, "whitening_size", _FEW)
    monkeypatch.setattr(posterior, "_PRIOR_DRAWS", 1000)
