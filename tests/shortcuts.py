"""Cheaper ways to run what a test needs, but is not about."""

from dataclasses import replace
from functools import partial

import pytest

from sbi_dmri import Noise, load_posterior
from sbi_dmri.diagnostics import misfit, protocol
from sbi_dmri.posteriors import runs
from sbi_dmri.regions import posterior
from sbi_dmri.training import loop
from sbi_dmri.training.config import TrainerConfig
from sbi_dmri.workflows import train


def as_if_trained_for(protocol):
    """The shipped posterior of `standard`, which `fit` then takes for the protocol's own and does not check again."""
    shipped = load_posterior("standard")._inner
    return replace(shipped.set_up(shipped.model.on(protocol), Noise()), training={}, calibration=[])


def cut_checks_short(monkeypatch, check_size=200, **settings):
    """Calibration, findings and misfit thresholds get few simulations. `settings` replace the trainer's defaults."""
    for module in (runs, train):
        monkeypatch.setattr(module, "TrainerConfig", partial(TrainerConfig, check_size=check_size, **settings))
    for module in (misfit, protocol):
        monkeypatch.setattr(module, "_SIMULATIONS", 200)


def cut_training_short(monkeypatch):
    """As `cut_checks_short`, and the training itself simulates little too."""
    cut_checks_short(monkeypatch, batch_size=64, round_size=4)
    monkeypatch.setattr(loop.Recipe, "whitening_size", 512)


@pytest.fixture(scope="module", autouse=True)
def with_quick_regions():
    """In a module that imports this, a few regions get only as many chains as each of many would."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(posterior, "_MOST_CHAINS", posterior._FEWEST_CHAINS)
        yield
