import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from sbi_dmri import InputError, Protocol, fit, load_posterior, simulate
from sbi_dmri.acquisition.named import NAMES
from sbi_dmri.io.gradients import write_protocol
from sbi_dmri.posteriors.shipped import packaged
from sbi_dmri.simulators.catalogue import MODELS
from sbi_dmri.summaries.catalogue import SUMMARIES
from tests.shortcuts import cut_training_short

QUICK = ("trainer.steps=4", "trainer.check_size=100", "trainer.batch_size=64", "trainer.round_size=4")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def short(monkeypatch):
    cut_training_short(monkeypatch)


def test_a_run_leaves_its_checkpoint_curve_and_settings(command, refused, short):
    arguments = ("train", "model=sandi", "protocol=hcp_mgh", "+model.prior.D_n=[1,2]", *QUICK)
    assert command(*arguments)[0] == 0
    out = Path("runs/sandi_hcp_mgh")
    assert {"posterior.safetensors", "loss.csv", "loss.png", "config.yaml"} <= {path.name for path in out.iterdir()}
    assert load_posterior(out)._inner.model.prior.parameters["D_n"].high == 2
    assert "already trained" in command(*arguments)[2]
    assert "with other settings" in refused(*arguments, "trainer.seed=1")
    assert command(*arguments, "trainer.seed=1", "overwrite=true")[0] == 0
    assert "cannot be written" in refused(*arguments, f"out={out}/loss.csv")


def test_a_sweep_on_the_users_own_protocol(command, tmp_path, short):
    write_protocol(Protocol.named("coelho_sde"), tmp_path / "mine")
    tables = ("protocol.bval=mine.bval", "protocol.small_delta=10", "protocol.big_delta=30.5")
    assert command("train", "--multirun", "flow=mixture,spline", "model=sandi", "out=sweep", *tables, *QUICK)[0] == 0
    posteriors = [load_posterior(f"sweep/{job}")._inner for job in range(2)]
    assert [posterior.network.config.joint for posterior in posteriors] == ["mixture", "spline"]
    assert posteriors[0].protocol.shells[0].big_delta == 30.5 and posteriors[0].protocol.bvecs is not None


@pytest.mark.slow
def test_the_published_recipe_trains_a_maf_through_sbi(command, short):
    small = ("trainer.closed_form_size=3000", "trainer.max_epochs=5")
    status, _, messages = command("train", "recipe=published", "protocol=hcp_1200", "out=run", *small, *QUICK)
    assert status == 0 and "published recipe ignores noise" in messages
    assert [path.name for path in Path().iterdir()] == ["run"]
    made = simulate(Protocol.named("hcp_1200"), "sandi", 300)
    means = fit(made.signal, made.protocol, posterior="run").samples(50)["f_n"].mean(1)
    assert np.corrcoef(means, made.truth["f_n"])[0, 1] > 0.6


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("model=sandi", "no protocol"),
        ("model=sandy protocol=demo", "model/sandy"),
        ("protocol=demo trainer.steps=many", "many"),
        ("protocol=demo trainer.stepz=5", "stepz"),
        ("protocol=demo trainer.steps=0", "positive"),
        ("protocol=demo noise=ncchi", "coils"),
        ("protocol=demo flow=maf", "recipe=published"),
        ("model=sandi protocol=coelho_sde", "timings"),
        ("model=sandi protocol=hcp_mgh summary=cumulants", "shell"),
    ],
)
def test_bad_settings_are_refused(refused, arguments, cause):
    assert cause in refused("train", *arguments.split())
    assert not [path for path in Path().rglob("*") if path.is_file()]


@pytest.mark.parametrize(("group", "names"), [("model", MODELS), ("protocol", NAMES), ("summary", SUMMARIES)])
def test_every_choice_has_a_config(group, names):
    assert set(names) <= {path.stem for path in (packaged("configs") / group).iterdir()}


@pytest.mark.slow
def test_the_how_to_on_a_model_of_ones_own(command, refused, short):
    """Runs the page's own code and commands, with shorter training."""
    page = (Path(__file__).parents[2] / "docs/your-own-model.md").read_text()
    model, usage = re.findall(r"```python\n(.*?)```", page, re.S)
    Path("my_model.py").write_text(model)
    names = {"__name__": "notebook"}
    exec(model + usage.replace("steps=1000", "steps=100"), names)
    assert np.corrcoef(names["result"]["f"], names["voxels"].truth["f"])[0, 1] > 0.9

    for line in re.findall(r"^sbi-dmri (.*)", page, re.M):
        assert command(*line.split(), *(QUICK if line.startswith("train") else ()))[0] == 0
    assert Path("maps/f_tissue.nii.gz").is_file()
    with pytest.raises(InputError, match="Give that model too"):
        load_posterior("runs/mine")
    Path("my_model.py").write_text(model.replace('stick(encoding, p["D"])', 'stick(encoding, 0.5 * p["D"])'))
    assert "has changed" in refused(*line.split(), "--overwrite")


@pytest.mark.slow
def test_a_sweep_goes_through_submitit(tmp_path):
    settings = ["protocol=coelho_sde", *QUICK, f"out={tmp_path}"]
    arguments = ["train", "--multirun", "hydra/launcher=submitit_local", "model=noddi,dti", *settings]
    subprocess.run([sys.executable, "-m", "sbi_dmri", *arguments], check=True)
    assert [load_posterior(tmp_path / job)._inner.model.name for job in "01"] == ["noddi", "dti"]
    assert list((tmp_path / ".submitit").glob("*/*_result.pkl"))
