import csv

import nibabel as nib
import numpy as np
import pytest
from dipy.data import get_fnames

from sbi_dmri import Noise, Protocol, fit, load_scan, simulate
from sbi_dmri.diagnostics.generalization import Resamples, predictions
from sbi_dmri.flows.assembly import untrained
from sbi_dmri.flows.network import FlowConfig
from sbi_dmri.inference.prediction import Predictor
from sbi_dmri.io.gradients import write_protocol
from sbi_dmri.io.images.grid import Grid
from sbi_dmri.io.images.maps import write_image
from sbi_dmri.scan.noise.choice import with_estimated_sigma
from sbi_dmri.scan.scan import Settings
from sbi_dmri.scan.stages import select_voxels
from sbi_dmri.simulators import unexplained
from sbi_dmri.simulators.catalogue import MODELS, built_in
from sbi_dmri.summaries.resampled import ResampledFeatures
from sbi_dmri.training import loop
from sbi_dmri.training.simulation import measure
from sbi_dmri.workflows import compare
from sbi_dmri.workflows.compare import resampled_sigma
from tests.shortcuts import cut_checks_short, cut_training_short

PROTOCOL = Protocol.named("coelho_sde")


def test_the_estimators_are_the_textbooks():
    resamples = Resamples.draw(PROTOCOL, 5, 40, seed=0)
    kept, weighted = resamples.kept, np.flatnonzero(~PROTOCOL.is_b0)
    assert kept[:, PROTOCOL.is_b0].all() and ((~kept[1:6, weighted]).sum(0) == 1).all()
    assert kept[6:, weighted].mean() == pytest.approx(0.632, abs=0.02)
    squared = np.random.default_rng(0).random(kept.shape)
    fitting = np.mean([squared[0, i] for i in weighted])
    cv = np.mean([squared[k, i] for i in weighted for k in range(1, 6) if not kept[k, i]])
    left_out = np.mean([np.mean([squared[b, i] for b in range(6, 46) if not kept[b, i]]) for i in weighted])
    ours = (resamples.weights(PROTOCOL) * squared).sum((1, 2)) / len(weighted)
    assert ours == pytest.approx([0.368 * fitting + 0.632 * left_out, cv, fitting])


@pytest.mark.parametrize("name", MODELS)
def test_held_out_measurements_never_reach_the_prediction(name):
    protocol = Protocol.named("multi_delta").take(np.arange(82))
    protocol = Protocol.named("multi_te") if built_in(name).needs_te else protocol
    kept = Resamples.draw(protocol, 5, 1, seed=0).kept[:2]
    model = built_in(name)(protocol, None if built_in(name).summary == "invariants" else {"n_fascicles": (1, 3)})
    posterior = untrained(model, ResampledFeatures(model, Noise(), kept), FlowConfig())
    signal = simulate(protocol, name, 16, snr=50).signal

    def predicted(signal):
        scan = with_estimated_sigma(select_voxels(signal.reshape(4, 4, -1), protocol, None))
        return predictions(Predictor(posterior, kept[1]), 1, signal, resampled_sigma(scan, kept[1]), seed=0)[0]

    usual = predicted(signal)
    np.testing.assert_array_equal(usual, predicted(np.where(kept[1], signal, 3)))
    assert np.abs(usual - predicted(np.where(kept[1] & ~protocol.is_b0, 0.7 * signal, signal))).max() > 1e-4


@pytest.mark.parametrize(("name", "count"), [("noddi", 12), ("multitensor", 0)])
def test_a_comparisons_network_is_trained_on_voxels_that_nothing_explains(name, count, monkeypatch):
    class Enough(Exception):
        pass

    def first_simulations(model, features, n, rng, misfits=0):
        raise Enough(measure(model, features, 100, rng, misfits=misfits)[0])

    monkeypatch.setattr(loop, "measure", first_simulations)
    with pytest.raises(Enough) as caught:
        compare.compare(simulate(PROTOCOL, name, 4, snr=50).signal, PROTOCOL, [name], bootstraps=1, progress=False)
    residuals = np.asarray(caught.value.args[0].get(unexplained.KEY, np.zeros((100, 1))))
    assert residuals.any(1).sum() == count


def run_compare(command, folder, signal, models, *options):
    write_image(folder / "dwi.nii.gz", signal[:, None, None], Grid.plain((len(signal),)))
    write_protocol(PROTOCOL, folder / "dwi")
    status, table, _ = command("compare", folder / "dwi.nii.gz", "--models", *models, *options, "--out", folder / "out")
    assert status == 0 and all(model in table for model in models)


def test_a_comparison_is_written_as_maps_and_a_table(command, tmp_path, monkeypatch):
    cut_training_short(monkeypatch)
    models = ["dti", "noddi"]
    signal = simulate(PROTOCOL, "noddi", 20, snr=30).signal
    signal[0] = np.nan
    run_compare(command, tmp_path, signal, models, "--train-steps", 2, "--folds", 2, "--bootstraps", 1, "--sigma", 0.03)

    def load(name):
        return nib.load(tmp_path / f"out/{name}.nii.gz").get_fdata().ravel()

    for estimator, name in (("632", "best_model"), ("cv", "best_model_cv")):
        errors = np.array([load(f"{model}_{estimator}") for model in models])
        np.testing.assert_array_equal(load(name), [np.nan, *(errors[:, 1:].argmin(0) + 1)])
    with (tmp_path / "out/errors.tsv").open() as file:
        shares = [float(row["percent_best_632"]) for row in csv.DictReader(file, delimiter="\t")]
    assert sum(shares) == pytest.approx(100, abs=0.01)


@pytest.mark.slow
def test_the_true_model_wins_and_predicts_down_to_the_noise(command, tmp_path, monkeypatch):
    cut_checks_short(monkeypatch)
    models = ["dti", "noddi", "standard", "multitensor"]
    sigma = 1 / 30
    n = 200  # voxels of each model, which give a median error to about 0.03 σ², and a share of wins to 0.02
    priors = [
        {"ad": (1, 2), "fa": (0.4, 0.7)},
        {"fwf": (0, 0.4), "ndi": (0.4, 0.9)},
        {"f_w": 0},
        {"n_fascicles": 2, "cRD": 0.1},
    ]
    signal = np.concatenate(
        [simulate(PROTOCOL, m, n, snr=30, prior=p).signal for m, p in zip(models, priors, strict=True)]
    )
    run_compare(command, tmp_path, signal, models, "--train-steps", 250, "--bootstraps", 2, "--sigma", sigma)

    def load(name):
        return nib.load(tmp_path / f"out/{name}.nii.gz").get_fdata().reshape(4, n)

    # [fitted model, true model]
    errors = np.array([np.nanmedian(load(f"{model}_cv"), 1) for model in models]) / sigma**2
    assert ((np.diag(errors) > 0.8) & (np.diag(errors) < 1.5)).all(), errors
    assert (np.diag(errors) < 1.07 * errors.min(0)).all() and (errors[:2, 3] > 1.3 * errors[3, 3]).all(), errors
    assert np.nanmedian(load("standard_fit")) < np.nanmedian(load("standard_632"))
    assert np.mean(load("best_model")[3] >= 3) > 0.8


def test_each_resample_gets_a_sigma_from_its_own_volumes(monkeypatch):
    cut_training_short(monkeypatch)
    signal = simulate(PROTOCOL, "noddi", 36, snr=50).signal.reshape(6, 6, -1)
    signal[..., 10] += 0.5
    seen = []  # for each resample, whether it keeps that volume, and the first voxel's σ

    def predictions(predictor, index, signal, sigma, seed):
        seen.append((predictor.kept[10], sigma[0, 0]))
        return signal, signal

    monkeypatch.setattr(compare, "predictions", predictions)
    found = compare.compare(signal, PROTOCOL, ["noddi"], Settings(repair=False), bootstraps=1, steps=1, progress=False)
    assert max(sigma for kept, sigma in seen if not kept) < 0.03 < seen[0][1]
    assert any("noddi: On simulations" in finding.message for finding in found.findings)


def test_a_model_that_cannot_take_part_is_refused_before_any_training(command, tmp_path):
    command("simulate", "--model", "dti", "--protocol", "coelho_sde", "-n", 5, "--out", tmp_path / "scan")
    status, _, messages = command(
        "compare", tmp_path / "scan/dwi.nii.gz", "--models", "dti", "sandi", "--out", tmp_path / "out"
    )
    assert status == 2 and "pulse timings" in messages and "trained now" not in messages


@pytest.mark.slow
def test_a_scheme_without_shells_informs_the_other_models(monkeypatch):
    from dipy.core.gradients import gradient_table
    from dipy.reconst.dti import TensorModel

    cut_checks_short(monkeypatch, check_size=4000)
    dwi, bval, bvec = get_fnames(name="small_101D")
    scan = load_scan(dwi, bval=bval, bvec=bvec)
    result = fit(scan.signal, scan.protocol, "noddi", steps=400, progress=False)
    assert all(
        row["rmse"] < 0.5 * row["prior_rmse"] for row in result.posterior.calibration if row["parameter"] != "odi"
    )
    low = scan.protocol.bvals < 1600
    tensor = TensorModel(gradient_table(scan.protocol.bvals[low], bvecs=scan.protocol.bvecs[low])).fit(
        scan.signal[..., low]
    )
    fitted = result.status == 1
    assert fitted.mean() > 0.95 and np.corrcoef(result["odi"][fitted], tensor.fa[fitted])[0, 1] < -0.7
