import os
from dataclasses import replace

import pytest
import torch
from filelock import FileLock
from hypothesis import Phase, settings

import sbi_dmri
from benchmarks.common import DATA
from sbi_dmri.cli.main import main
from sbi_dmri.population import check
from sbi_dmri.training import shipped
from sbi_dmri.training.handle import as_posterior

# Shrinking a failure through a simulator takes minutes, and tells little.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None, phases=[Phase.explicit, Phase.generate]
)
settings.load_profile("seeded")

# The tests run two at a time, which suits these small networks better than two threads each.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


# One worker trains the shared posteriors while the other runs the notebooks, and no slow file is left until last.
_FIRST = (
    *("test_fit", "test_notebooks", "test_fascicles", "test_cohort", "test_compare", "test_relaxation"),
    *("test_real_tissue", "test_train_command", "test_cohort_deaths", "test_study", "test_fit_command"),
)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: _FIRST.index(item.path.stem) if item.path.stem in _FIRST else len(_FIRST))


@pytest.fixture(scope="session")
def shared():
    """Other people's scans and simulations, which are kept beside the repository and not in it."""
    if not DATA.is_dir():
        pytest.skip(f"the reference data are not in {DATA}; SBI_DMRI_DATA names their folder")
    return DATA


@pytest.fixture(scope="session", autouse=True)
def cache(tmp_path_factory):
    """No test reads or fills the user's own cache."""
    folder = tmp_path_factory.mktemp("cache")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SBI_DMRI_CACHE", str(folder))
        yield folder


def _trained_once(tmp_path_factory, protocol, model, steps):
    """Parallel workers share the folder above their own, and a finished run is not trained again."""
    own = tmp_path_factory.getbasetemp()
    out = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / f"{model}_{protocol}"
    with FileLock(out.with_suffix(".lock")):
        sbi_dmri.train(sbi_dmri.Protocol.named(protocol), model, steps=steps, out=out, progress=False)
    return out


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """The folder of a briefly trained posterior of `standard` on the protocol `demo`."""
    return _trained_once(tmp_path_factory, "demo", "standard", 1500)


@pytest.fixture(scope="session")
def diamond(tmp_path_factory):
    """That of `diamond` on `cusp65`."""
    return _trained_once(tmp_path_factory, "cusp65", "diamond", 400)


@pytest.fixture(scope="session", autouse=True)
def few_checked_regions():
    """The check of region posteriors has a test of its own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(check, "REGIONS", 4)
        patch.setattr(check, "LEAST_COVERAGE", 0.2)
        patch.setattr(check, "LEAST_MEAN_COVERAGE", 0.5)
        yield


@pytest.fixture
def brief(monkeypatch):
    """Fine-tuning is cut short."""
    monkeypatch.setattr(shipped, "FINE_TUNING", replace(shipped.FINE_TUNING, steps=120, check_size=500))


@pytest.fixture(scope="session")
def posterior(trained):
    return as_posterior(trained)


@pytest.fixture
def command(capsys):
    """Run `sbi-dmri`, and return its exit status, standard output and standard error."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def refused(command):
    """Run `sbi-dmri`, expect it to refuse, and return its one message."""

    def run(*arguments):
        status, _, errors = command(*arguments)
        assert status == 2
        assert errors.count("sbi-dmri: error:") == 1
        return errors.splitlines()[-1]

    return run
