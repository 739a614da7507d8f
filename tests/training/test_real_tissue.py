"""Posteriors that allow for departures, and those for ideal tissue beside them."""

import json

import numpy as np
import pytest

from sbi_dmri import InputError, Protocol, load_posterior, simulate, train
from sbi_dmri.flows.checkpoint import read_tensors
from sbi_dmri.posteriors import shipped
from support import monte_carlo
from support.fitting import fit, scores
from tests.shortcuts import cut_checks_short, cut_training_short

PROTOCOL = Protocol.named("coelho_sde")


@pytest.mark.slow
def test_other_peoples_cylinders_are_covered(shared, monkeypatch):
    cut_checks_short(monkeypatch)
    ours, ideal = monte_carlo.camino().values()
    assert all(ours[name]["covered"] > 85 for name in ("axons", "f", "D_a", "D_e_par"))
    assert ours["axons"]["error"] < 0.03 < ideal["axons"]["error"] and ideal["f"]["covered"] < 60


@pytest.mark.slow
def test_other_peoples_somas_are_not_taken_for_neurites(shared, brief, monkeypatch):
    cut_checks_short(monkeypatch)
    (neuron, ideal), (spheres, _) = monte_carlo.spindle().values(), monte_carlo.spheres().values()
    assert neuron["f_n"]["covered"] > 85 > 20 > ideal["f_n"]["covered"] and spheres["f_s"]["covered"] > 85


@pytest.mark.slow
def test_departures_are_covered_and_ideal_tissue_pays_little(monkeypatch):
    cut_checks_short(monkeypatch)
    protocol = Protocol.named("hcp_1200")
    rows = {}
    for departures in (False, True):
        made = simulate(protocol, "standard", 8000, snr=50, departures=departures, seed=21)
        for ideal in (False, True):
            result = fit(made.signal, protocol, "standard", sigma=made.sigma, ideal_tissue=ideal)
            assert result.record["ideal_tissue"] == ideal
            rows[departures, ideal] = scores(result, made.truth)
    assert min(row["coverage_90"] for row in rows[True, True].values()) < 85
    for name, row in rows[False, False].items():
        assert 87 < row["coverage_90"] < 96 and row["rmse"] < 1.12 * rows[False, True][name]["rmse"]
        assert 87 < rows[True, False][name]["coverage_90"] < 93


def test_a_checkpoint_keeps_the_tissue_that_it_was_trained_for(tmp_path, monkeypatch):
    cut_training_short(monkeypatch)
    signal = simulate(PROTOCOL, "noddi", 5, snr=50).signal
    for version, ideal in ((1, True), (2, False)):
        train(PROTOCOL, "noddi", steps=2, ideal_tissue=ideal, out=tmp_path / f"{version}", progress=False)
        assert read_tensors(tmp_path / f"{version}/posterior.safetensors")[1]["format_version"] == version
        assert fit(signal, PROTOCOL, posterior=tmp_path / f"{version}").record["ideal_tissue"] == ideal
    with pytest.raises(InputError, match="not for ideal tissue"):
        fit(signal, PROTOCOL, posterior=tmp_path / "2", ideal_tissue=True)


def test_the_flag_chooses_the_shipped_posterior_of_the_ideal_model(command, tmp_path, monkeypatch):
    cut_checks_short(monkeypatch)
    command("simulate", "--model", "noddi", "--protocol", "coelho_sde", "-n", 30, "--out", tmp_path / "scan")
    options = ("--model", "noddi", "--ideal-tissue", "--no-report", "--out", tmp_path / "out")
    command("fit", tmp_path / "scan/dwi.nii.gz", *options)
    record, signal = json.loads((tmp_path / "out/run.json").read_text()), np.exp(-PROTOCOL.b)
    ideal, default = (
        fit(signal, PROTOCOL, posterior=load_posterior("noddi", ideal_tissue=x), sigma=0.02).record
        for x in (True, False)
    )
    assert record["checkpoint"]["sha256"] == ideal["checkpoint"]["sha256"] != default["checkpoint"]["sha256"]


@pytest.mark.slow
def test_training_can_start_from_a_shipped_posterior(command, refused, tmp_path, monkeypatch):
    cut_checks_short(monkeypatch)
    start = load_posterior("noddi", ideal_tissue=True)
    path = shipped.folder("noddi", has_departures=False) / "posterior.safetensors"
    small = ("trainer.steps=2", "trainer.protocols=2", "trainer.round_size=2", "trainer.check_size=100")
    options = ("model=noddi", f"start={path}", "trainer.learning_rate=1e-6", *small)
    assert command("train", "recipe=any_protocol", *options, f"out={tmp_path}")[0] == 0
    signal = simulate(PROTOCOL, "noddi", 20, snr=50).signal
    before, after = (fit(signal, PROTOCOL, posterior=x, sigma=0.02)["ndi"] for x in (start, tmp_path))
    np.testing.assert_allclose(after, before, atol=0.01)
    assert "start is for" in refused("train", "model=noddi", "protocol=demo", f"start={path}", f"out={tmp_path}/other")
