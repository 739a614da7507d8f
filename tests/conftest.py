import os
from dataclasses import replace

import pytest
import torch
from filelock import FileLock
from hypothesis import Phase, settings
from threadpoolctl import threadpool_limits

import sbi_dmri
from sbi_dmri.cli.main import main
from sbi_dmri.posteriors import shipped
from sbi_dmri.posteriors.handle import as_posterior
from sbi_dmri.regions import check
from support.data import DATA
from tests.seeds import shift_seeds


def pytest_addoption(parser):
    parser.addoption("--seed", type=int, default=0, help="draw other simulations, trainings and examples")
    # The tests run two at a time, which suits these small networks better than two threads each.
    parser.addoption("--threads", type=int, default=1, help="for torch and NumPy in each worker")


@pytest.hookimpl(tryfirst=True)  # before Hypothesis reads its seed
def pytest_configure(config):
    seed, threads = config.getoption("seed"), config.getoption("threads")
    # Shrinking a failure through a simulator takes minutes, and tells little.
    phases = [Phase.explicit, Phase.generate]
    settings.register_profile(
        "seeded", derandomize=not seed, deadline=None, max_examples=25, database=None, phases=phases
    )
    settings.load_profile("seeded")
    if seed:
        config.option.hypothesis_seed = str(seed)
        shift_seeds(seed)
    os.environ["OMP_NUM_THREADS"] = str(threads)
    torch.set_num_threads(threads)
    threadpool_limits(threads, "blas")


# The longest files start first, so that the workers end together.
_FIRST = (
    *("test_notebooks", "test_compare", "test_cohort_processes", "test_fit", "test_fascicles", "test_devices"),
    *("test_fit_command", "test_stored", "test_cohort", "test_train_command", "test_relaxation", "test_real_tissue"),
    *("test_study", "test_shipped", "test_pipelines", "test_learned_prior", "test_regions"),
)


@pytest.hookimpl(tryfirst=True)  # before -m chooses by the marks
def pytest_collection_modifyitems(items):
    for item in items:
        if {"trained", "diamond"} & set(item.fixturenames):
            item.add_marker("slow")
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
    return _trained_once(tmp_path_factory, "demo", "standard", 1000)


@pytest.fixture(scope="session")
def diamond(tmp_path_factory):
    """That of `diamond` on `cusp65`."""
    return _trained_once(tmp_path_factory, "cusp65", "diamond", 400)


_TOKEN_REGION_CHECK = {"REGIONS": 1, "LEAST_COVERAGE": 0, "LEAST_MEAN_COVERAGE": 0}  # runs, and always passes
_REAL_REGION_CHECK = {name: getattr(check, name) for name in _TOKEN_REGION_CHECK}


@pytest.fixture(scope="session", autouse=True)
def token_region_check():
    """Each fit with regions checks them on simulations, which takes seconds. Tests of that ask for the real check."""
    with pytest.MonkeyPatch.context() as patch:
        for name, value in _TOKEN_REGION_CHECK.items():
            patch.setattr(check, name, value)
        yield


@pytest.fixture
def real_region_check(monkeypatch):
    for name, value in _REAL_REGION_CHECK.items():
        monkeypatch.setattr(check, name, value)
    monkeypatch.setattr(check, "_recent", {})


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
