import json

import numpy as np
import pytest
import torch

import sbi_dmri
from sbi_dmri import InputError, Parameter, Protocol, ball
from sbi_dmri.acquisition.matching import difference
from sbi_dmri.design import bounds, search
from sbi_dmri.scan.scan import Settings
from sbi_dmri.scan.stages import prepare
from sbi_dmri.simulators.lookup import model_type
from support.fitting import rician, scores
from support.nonlinearity import voxel_signal
from support.relaxation import WHITE, measured

MULTI = Protocol.named("multi_te")
# Thinned, with a planar shell, and with no b = 0 at the last echo time.
_KEPT = (MULTI.is_b0 | (np.arange(len(MULTI)) % 2 == 0)) & ~(MULTI.is_b0 & (MULTI.te == 130))
MIXED = Protocol(
    MULTI.bvals, MULTI.bvecs, bshape=np.where((MULTI.te == 90) & (MULTI.bvals == 1000), -0.5, 1), te=MULTI.te
).take(_KEPT)


def test_the_signal_is_the_sum_over_fibres_and_compartments():
    model = model_type("standard_t2")(MIXED)
    tissue = model.draw(20, torch.Generator().manual_seed(0))
    arrays = {name: x.numpy() for name, x in tissue.items()}
    sums = np.array([voxel_signal("standard", arrays, i, MIXED.btensors / 1000, 1, MIXED.te) for i in range(20)])
    assert model.signal(tissue).numpy() == pytest.approx(sums / sums[:, :1], abs=0.003)


@pytest.mark.slow
def test_a_brief_training_tells_the_t2s(tmp_path):
    sbi_dmri.train(MIXED, "standard_t2", steps=500, ideal_tissue=True, out=tmp_path / "t2", progress=False)
    signal, truth = measured(MIXED, 1000, 0)
    result = sbi_dmri.fit(signal, MIXED, posterior=tmp_path / "t2", sigma=1 / 50)
    rows = scores(result, truth)
    assert min(row["coverage_90"] for row in rows.values()) > 82  # each has a standard error of 1
    assert rows["T2_a"]["rmse"] < 0.75 * truth["T2_a"].std()
    assert result.record["misfit"]["share"] < 0.05 and not result.record["repairs"]
    assert np.abs(np.subtract(*result.predict(0))).mean() < 0.03
    white = sbi_dmri.fit(measured(MIXED, 300, 1, WHITE)[0], MIXED, posterior=result.posterior, sigma=1 / 50)
    means = {row["parameter"]: row["region_mean"] for row in white.regions(np.ones(300))}
    assert means["T2_a"] == pytest.approx(95, abs=8)


def test_a_checkpoint_keeps_the_echo_times(tmp_path):
    sbi_dmri.train(MIXED, "standard_t2", steps=1, ideal_tissue=True, out=tmp_path / "t2", progress=False)
    later = Protocol(**MIXED.to_dict() | {"te": MIXED.te + 10})
    with pytest.raises(InputError, match="echo times"):
        sbi_dmri.fit(measured(MIXED, 3, 0)[0], later, posterior=tmp_path / "t2", sigma=1 / 50)


def test_an_echo_time_with_only_b0_volumes_is_part_of_the_protocol():
    kind, kept = model_type("standard_t2"), MULTI.is_b0 | (MULTI.te < 100)
    first, second = (
        Protocol(MULTI.bvals, MULTI.bvecs, te=np.where(MULTI.te > 100, te, MULTI.te)).take(kept) for te in (130, 200)
    )
    assert "echo times" in difference(kind(first).protocol, kind(second).protocol, 1, False)


@pytest.fixture(scope="module")
def clean():
    parts = [WHITE] * 5 + [WHITE | {"f_w": 0.99}]
    return np.concatenate(
        [sbi_dmri.simulate(MULTI, "standard_t2", 60, prior=x, seed=i).signal for i, x in enumerate(parts)]
    )


@pytest.mark.parametrize(
    ("signal_gain", "noise_gain", "witnesses"), [(1, 1, set()), (1.3, 1.3, {"noise", "fluid"}), (1.2, 1, {"fluid"})]
)
def test_a_gain_is_warned_of_and_no_decay_is_mended(clean, signal_gain, noise_gain, witnesses):
    signal, noise = (np.where(MULTI.te == 130, gain, 1) for gain in (signal_gain, noise_gain))
    noisy = (rician(clean * signal / noise, 0.015, 0) * noise).astype(np.float32)
    scan = prepare(noisy, MULTI, Settings(relaxation=True))
    assert {f.figures["witness"] for f in scan.findings if f.code == "echo_scale"} == witnesses
    assert np.array_equal(scan.signal[np.arange(len(noisy))], noisy)


def test_a_mended_drift_warns_that_the_echo_times_may_differ(clean):
    order = np.concatenate([np.random.default_rng(0).permutation(echo) for echo in MULTI.echoes])
    drifting = rician(clean[:, order] * np.linspace(1, 0.88, len(order)), 0.015, 0).astype(np.float32)
    findings = prepare(drifting, MULTI.take(order), Settings(relaxation=True)).findings
    assert "drift" in {f.code for f in findings}
    assert "course" in {f.figures["witness"] for f in findings if f.code == "echo_scale"}


def test_one_echo_time_is_refused_and_inspect_says_where_the_model_suits(command, tmp_path):
    with pytest.raises(InputError, match="needs several echo times"):
        sbi_dmri.fit(np.ones((3, 288)), Protocol.named("hcp_1200"), "standard_t2")
    for name, usable in (("multi_te", True), ("hcp_1200", False)):
        command("simulate", "--model", "standard", "--protocol", name, "-n", 30, "--out", tmp_path / name)
        described = json.loads(command("inspect", tmp_path / name / "dwi.nii.gz", "--json")[1])
        assert described["models"]["standard_t2"]["usable"] == usable


# torch's forward mode loads its own rules with a function that torch has deprecated.
@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated:DeprecationWarning")
@pytest.mark.slow
def test_design_chooses_echo_times_that_the_pulses_allow(command, tmp_path, monkeypatch):
    monkeypatch.setattr(bounds, "_ODF_ORDER", 2)  # each harmonic costs a pass through the model
    monkeypatch.setattr(search, "_POPULATION", 10)
    effort = "--evaluations", 20, "--seed", np.random.default_rng(0).integers(2**31)
    budget = "--volumes", 80, "--max-b", 4000, "--max-gradient", 80, "--shells", 4, *effort
    assert command("design", "--model", "standard_t2", "--optimise", *budget, "--out", tmp_path / "out")[0] == 0
    te, bvals = (np.loadtxt(tmp_path / "out" / f"protocol.{name}") for name in ("te", "bval"))
    assert 60 <= te.min() < te.max() - 20 <= 130 and len(te) == 80
    assert bvals[te == te.min()].min() == 0


def test_a_users_model_reads_the_echo_time():
    class Relaxing(sbi_dmri.Model):
        needs_te = True

        def parameters(self):
            return [Parameter("T2", 30, 200, "ms")]

        def kernel(self, p, encoding):
            return torch.exp(-encoding.te / p["T2"]) * ball(encoding, 1.0)

    made = sbi_dmri.simulate(MULTI, Relaxing, 2, prior={"T2": 80})
    assert made.signal[0] == pytest.approx(np.exp(-(MULTI.te - 65) / 80 - MULTI.b), abs=1e-4)
    with pytest.raises(InputError, match="needs_te = True"):
        sbi_dmri.simulate(MULTI, type("Forgetful", (Relaxing,), {"needs_te": False}), 2)
