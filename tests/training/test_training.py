import os
import subprocess
import sys

import pytest
import torch

from sbi_dmri import Noise, Protocol
from sbi_dmri.flows import checkpoint
from sbi_dmri.flows.network import FlowConfig
from sbi_dmri.posteriors import cache, runs
from sbi_dmri.simulators.catalogue import built_in
from sbi_dmri.training import loop
from sbi_dmri.training.calibration import calibrate, miscalibrated
from sbi_dmri.training.config import TrainerConfig

PROTOCOL = Protocol.named("coelho_sde")
SHORT = TrainerConfig(steps=25, batch_size=32, round_size=4, reuse=2, check_size=100)


def untrained(protocol=PROTOCOL, noise=None, summary="invariants", flow=None, model="noddi", **settings):
    return runs.blank(built_in(model)(protocol, **settings), noise or Noise(), summary, flow or FlowConfig(width=16))


def test_an_interrupted_training_resumes_to_the_same_weights(tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "SAVE_EVERY", 0)
    steps = []

    def interrupt(step, _):
        steps.append(step)
        if steps == [8, 16]:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        loop.train(untrained(), SHORT, tmp_path / "state", interrupt)
    resumed = loop.train(untrained(), SHORT, tmp_path / "state", interrupt)
    assert steps == [8, 16, 24, 25]
    assert checkpoint.digest(resumed) == checkpoint.digest(loop.train(untrained(), SHORT))


def test_the_stored_check_passes_a_trained_posterior_and_fails_an_overconfident_one(trained):
    posterior = checkpoint.load(trained)
    assert {row["snr"] for row in posterior.calibration} == {20, 50, 100}
    assert miscalibrated(posterior.calibration) == []
    with torch.no_grad():
        posterior.network.head.bias.view(3, -1)[2] -= 1
    assert miscalibrated(calibrate(posterior, 2000, 0)) == posterior.parameters


def test_all_that_matters_changes_the_key():
    others = [
        untrained(),
        untrained(model="noddida"),
        untrained(Protocol.named("coelho_dde")),
        untrained(noise=Noise("gaussian")),
        untrained(noise=Noise(known=False)),
        untrained(summary="cumulants"),
        untrained(flow=FlowConfig(width=17)),
        untrained(prior={"d_par": 1.1}),
        untrained(free_water_diffusivity=2),
    ]
    keys = {cache.key(posterior, SHORT) for posterior in others} | {cache.key(untrained(), TrainerConfig())}
    assert len(keys) == len(others) + 1
    stronger = Protocol(PROTOCOL.bvals * 1.5, PROTOCOL.bvecs)
    assert cache.key(untrained(stronger, free_water_diffusivity=2), SHORT) == cache.key(untrained(), SHORT)


def test_a_damaged_cache_entry_is_replaced(tmp_path, monkeypatch):
    monkeypatch.setenv("SBI_DMRI_CACHE", str(tmp_path))

    def obtain():
        return runs.train_once(untrained(), SHORT, "Wait", torch.device("cpu"), progress=False)

    _, path, found = obtain()
    assert (found, obtain()[2]) == (False, True)
    path.write_bytes(path.read_bytes()[:1000])
    assert (obtain()[2], obtain()[2]) == (False, True)


@pytest.mark.slow
def test_two_runs_at_once_train_once(command, tmp_path):
    command("simulate", "--model", "noddi", "--protocol", "coelho_sde", "-n", 5, "--out", tmp_path / "scan")
    options = ("--model", "noddi", "--train-steps", "20", "--threads", "1", "--no-report")
    arguments = ["fit", tmp_path / "scan/dwi.nii.gz", *options]
    environment = os.environ | {"SBI_DMRI_CACHE": str(tmp_path / "cache")}
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "sbi_dmri", *arguments, "--out", tmp_path / name],
            env=environment,
            stderr=subprocess.PIPE,
            text=True,
        )
        for name in "ab"
    ]
    messages = "".join(run.communicate()[1] for run in processes)
    assert [run.returncode for run in processes] == [0, 0]
    assert messages.count("one is trained now") == messages.count("Using the cached") == 1
    assert (tmp_path / "a/ndi.nii.gz").read_bytes() == (tmp_path / "b/ndi.nii.gz").read_bytes()
