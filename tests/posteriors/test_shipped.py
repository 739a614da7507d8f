"""The posteriors for any protocol."""

import copy
import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from sbi_dmri import InputError, Noise, Protocol, fit, load_posterior, simulate
from sbi_dmri.acquisition.variety import random_protocol
from sbi_dmri.flows import checkpoint
from sbi_dmri.posteriors import fitness, shipped
from sbi_dmri.simulators.catalogue import built_in
from sbi_dmri.summaries.projected import obstacle
from sbi_dmri.training import any_protocol
from support.fitting import scores
from tests.shortcuts import cut_checks_short

DEMO = Protocol.named("demo")
LEVELS = fitness.NoiseLevels(32, 64, 64, 0)


@pytest.fixture(scope="module")
def standard():
    posterior = load_posterior("standard")._inner
    return posterior.set_up(posterior.model.on(DEMO), Noise())


@pytest.mark.parametrize(
    "model", [pytest.param(name, marks=() if name == "standard" else pytest.mark.slow) for name in shipped.MODELS]
)
@pytest.mark.parametrize("departures", [True, False])
def test_a_shipped_posterior_is_small_and_covers_without_training(model, departures, cache, monkeypatch):
    cut_checks_short(monkeypatch)
    folder = shipped.folder(model, departures)
    assert (folder / "posterior.safetensors").stat().st_size <= 3e6 and (folder / "config.yaml").is_file()
    protocol, before = Protocol.named("multi_delta"), set(cache.iterdir())
    made = simulate(protocol, model, 4000, snr=30, departures=departures, seed=11)
    result = fit(made.signal, protocol, model, sigma=made.sigma if departures else None, ideal_tissue=not departures)
    assert result.record["posterior_source"] == "shipped" and set(cache.iterdir()) == before
    for name, row in scores(result, made.truth).items():
        assert row["coverage_90"] == pytest.approx(90, abs=3), name


def test_it_is_as_sharp_as_a_posterior_of_the_protocols_own(standard, posterior):
    made = simulate(DEMO, "standard", 4000, snr=50, departures=True, seed=12)
    ours, own = (scores(fit(made.signal, DEMO, posterior=p), made.truth) for p in (standard, posterior))
    assert all(ours[name]["rmse"] < 1.05 * own[name]["rmse"] for name in ours)


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_features_ignore_the_order_of_volumes_and_the_frame(standard, seed):
    rng = np.random.default_rng(seed)
    protocol = random_protocol(rng, False, False, True)
    order, tables = rng.permutation(len(protocol)), protocol.to_dict()
    turned = protocol.bvecs if protocol.bvecs is None else Rotation.random(rng=rng).apply(protocol.bvecs.copy())
    other = Protocol(**tables | {"bvecs": turned}).take(order)
    signal, sigma = torch.tensor(simulate(protocol, "standard", 20, snr=40).signal), torch.full((20, 2), 0.025)
    first, second = (standard.features.on(standard.model.on(p)) for p in (protocol, other))
    assert not obstacle(standard.model.on(protocol)) and first.size == standard.features.size
    np.testing.assert_allclose(first(signal, sigma), second(signal[:, order], sigma), atol=0.02)


def test_the_check_passes_a_sound_posterior_and_fails_an_overconfident_one(standard):
    assert fitness.check(standard, LEVELS)["passed"]
    narrow = replace(standard, network=copy.deepcopy(standard.network))
    narrow.network.head.bias.data[-4 * 6 :] -= 0.5  # every component's log width
    assert any("intervals" in failure for failure in fitness.check(narrow, LEVELS)["failures"])


def test_the_check_fails_a_joint_flow_that_is_wrong_where_the_maps_are_right(standard):
    narrow = replace(standard, network=copy.deepcopy(standard.network))
    narrow.network.joint.last_bias.data[:, -4:] -= 1
    failures = fitness.check(narrow, LEVELS)["failures"]
    assert failures and all("joint draws" in failure for failure in failures)


def test_the_check_fails_a_posterior_that_is_calibrated_but_blunt(standard):
    class Blinkered(type(standard.features)):
        def __call__(self, signal, sigma):
            return few(signal[:, kept], sigma)

    kept = DEMO.bvals <= 2000
    few = standard.features.on(standard.model.on(DEMO.take(kept)))
    blunt = replace(standard, features=Blinkered(standard.model, Noise(), few.basis))
    failures = fitness.check(blunt, LEVELS)["failures"]
    assert failures and all("could be" in failure for failure in failures)


@pytest.fixture
def token_tuning(monkeypatch):
    """For tests of when a posterior is fine-tuned, and not of how well."""
    cut_checks_short(monkeypatch)
    monkeypatch.setattr(shipped, "FINE_TUNING", replace(shipped.FINE_TUNING, steps=36, round_size=4, check_size=100))


@pytest.mark.slow
@pytest.mark.parametrize("prior", [{"D_a": (1.5, 3)}, {"f_w": 0}])
def test_a_changed_prior_is_fine_tuned_once(token_tuning, prior):
    made = simulate(DEMO, "standard", 1000, snr=50, prior=prior, seed=13)
    first, second = (fit(made.signal, DEMO, "standard", prior=prior, progress=False) for _ in range(2))
    assert first.record["posterior_source"] == second.record["posterior_source"] == "fine-tuned"
    assert (first.record["checkpoint"]["from_cache"], second.record["checkpoint"]["from_cache"]) == (False, True)
    np.testing.assert_array_equal(first["f"], second["f"])
    assert np.corrcoef(first["f"], made.truth["f"])[0, 1] > 0.9
    stored = fit(made.signal, DEMO, posterior=first.record["checkpoint"]["path"])
    np.testing.assert_array_equal(first["f"], stored["f"])


def test_a_changed_option_is_fine_tuned(token_tuning):
    protocol, short = Protocol.named("multi_delta"), {"pulses": "short"}
    made = simulate(protocol, "nexi", 5, snr=50, model_options=short)
    assert fit(made.signal, protocol, "nexi", model_options=short).record["posterior_source"] == "fine-tuned"


@torch.no_grad()
def test_many_voxels_are_embedded_as_few_are(standard):
    signal = torch.tensor(simulate(DEMO, "standard", 600, snr=50).signal)
    features = standard.features(signal, torch.full((600, 2), 0.02))
    few = torch.cat([standard.context(part) for part in features.split(100)])
    np.testing.assert_allclose(standard.context(features), few, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_noise_that_it_was_not_trained_for_fails_the_check_and_is_fine_tuned(brief, command, tmp_path):
    noise = ("--noise", "ncchi", "--coils", 32)
    command("simulate", "--model", "noddi", "--protocol", "demo", "--snr", 20, "--out", tmp_path / "scan", *noise)
    arguments = ("--model", "noddi", "--out", tmp_path / "out", "--no-report", "--sigma", 0.05, *noise)
    status, _, messages = command("fit", tmp_path / "scan/dwi.nii.gz", *arguments)
    record = json.loads((tmp_path / "out/run.json").read_text())
    assert status == 0 and "needs fine-tuning" in messages and record["posterior_source"] == "fine-tuned"
    before, after = (record[key]["parameters"]["ndi"]["rmse"] for key in ("shipped_check", "posterior_check"))
    assert not record["shipped_check"]["passed"] and after < before


def test_a_posterior_for_any_protocol_keeps_its_prior_and_its_limits(standard):
    signal = simulate(DEMO, "standard", 5, snr=50).signal
    with pytest.raises(InputError, match="another prior"):
        fit(signal, DEMO, posterior=standard, prior={"D_a": (1, 2)})
    with pytest.raises(InputError, match="reaches b = 25000"):
        fit(signal, Protocol(**DEMO.to_dict() | {"bvals": 5 * DEMO.bvals}), posterior=standard)


def test_the_recipe_trains_a_posterior_that_other_protocols_can_use(command, tmp_path, monkeypatch):
    cut_checks_short(monkeypatch)
    monkeypatch.setattr(any_protocol, "_BASIS_PROTOCOLS", 20)
    monkeypatch.setattr(any_protocol.AnyProtocolRecipe, "whitening_size", 2048)
    small = ("trainer.steps=3", "trainer.protocols=3", "trainer.round_size=2", "trainer.check_size=100")
    assert command("train", "recipe=any_protocol", "model=noddi", f"out={tmp_path}", *small)[0] == 0
    result = fit(simulate(DEMO, "noddi", 5, snr=50).signal, DEMO, posterior=tmp_path)
    assert result.record["posterior_source"] == "user" and not result.record["posterior_check"]["passed"]
    assert any("On simulations of this scan" in warning for warning in result.warnings)


def test_a_shipped_posterior_applies_only_with_the_default_prior_and_options():
    protocol, nexi = Protocol.named("multi_delta"), built_in("nexi")
    assert shipped.applies(nexi(protocol))
    assert not shipped.applies(nexi(protocol, {"t_ex": (5, 50)}))
    assert not shipped.applies(nexi(protocol, options={"pulses": "short"}))
    assert not shipped.applies(built_in("diamond")(protocol))


def test_the_named_blocks_have_the_sizes_of_their_layout():
    features = checkpoint.load(shipped.folder("standard")).features
    blocks = features.blocks(torch.ones(3, len(features.summary.protocol)), None)
    assert {name: block.shape for name, block in blocks.items()} == {n: (k, 3) for n, k in features.layout.items()}
