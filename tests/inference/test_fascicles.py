import nibabel as nib
import numpy as np
import pytest
import torch
from dipy.reconst.dti import from_lower_triangular
from scipy.spatial.transform import Rotation

from sbi_dmri import InputError, Noise, Protocol, fit, simulate
from sbi_dmri.defaults import STATISTICS
from sbi_dmri.flows import checkpoint
from sbi_dmri.flows.network import FlowConfig
from sbi_dmri.io.gradients import write_protocol
from sbi_dmri.io.images.grid import Grid
from sbi_dmri.posteriors.runs import blank
from sbi_dmri.report.fit_page import write_report
from sbi_dmri.simulators.catalogue import built_in
from sbi_dmri.simulators.models.multitensor import MultiTensor
from sbi_dmri.summaries.fascicles import FascicleFits, QuickFascicleFits
from sbi_dmri.training.calibration import TOLERANCE, miscalibrated
from support.margins import share_margin
from support.orientations import directions, matched
from tests.shortcuts import cut_checks_short, cut_training_short

PROTOCOL = Protocol.named("cusp65")
CLEAR = {"cAD": (1.6, 2), "cRD": (0.1, 0.2), "f_w": (0, 0.3)}


@pytest.fixture(scope="module")
def made():
    return simulate(PROTOCOL, "diamond", 1000, snr=60, seed=1, departures=True)


@pytest.fixture(scope="module")
def result(diamond, made):
    return fit(made.signal, PROTOCOL, posterior=diamond, sigma=made.sigma)


def test_least_squares_finds_noise_free_fascicles():
    made = simulate(Protocol.named("demo"), "multitensor", 100, prior=CLEAR | {"n_fascicles": 2})
    summary = FascicleFits(made.protocol)
    features = summary(torch.tensor(made.signal)).numpy()
    start, two = summary.names.index("fit2_axis1_x"), np.full(100, 2)
    angles = matched(features[:, start : start + 9].reshape(-1, 3, 3), two, directions(made.truth), two)[1]
    assert np.percentile(angles[:, :2], 90) < 1
    assert np.median(np.abs(features[:, summary.names.index("fit2_f1")] - made.truth["f_1"])) < 0.02


@pytest.mark.parametrize("name", ["cusp65", "hcp_1200"])
def test_quick_fits_find_noisy_axes_nearly_as_well_as_thorough_ones(name):
    made = simulate(Protocol.named(name), "diamond", 400, snr=30, prior={"n_fascicles": 2})
    errors, two = [], np.full(400, 2)
    for summary in (QuickFascicleFits(made.protocol), FascicleFits(made.protocol)):
        start = summary.names.index("fit2_axis1_x")
        axes = summary(torch.tensor(made.signal)).numpy()[:, start : start + 9].reshape(-1, 3, 3)
        errors.append(np.nanmedian(matched(axes, two, directions(made.truth), two)[1]))
    assert errors[0] < 1.35 * errors[1]


def test_counts_cones_and_intervals_are_calibrated(diamond):
    made = simulate(PROTOCOL, "diamond", 5000, snr=60, seed=2, departures=True)
    result = fit(made.signal, PROTOCOL, posterior=diamond, sigma=made.sigma)
    assert miscalibrated([row | {"n": 1000} for row in result.posterior.calibration if row["n"] > 3000]) == []
    count, true_count = result["n_fascicles"], made.truth["n_fascicles"]
    assert np.mean(count == true_count) > 0.68  # fans and hindered water hide some; the prior's best guess gets 0.3
    assert result["n_fascicles_probability"].max(1).mean() == pytest.approx(np.mean(count == true_count), abs=0.04)
    match, angles = matched(directions(result), count, directions(made.truth), true_count)
    for j in (0, 1):
        paired = np.isfinite(angles[:, j])
        assert np.mean((angles[:, j] <= result[f"cone_{j + 1}"])[paired]) == pytest.approx(0.95, abs=0.03)
        truth = np.choose(match[:, j], [made.truth[f"cAD_{i}"] for i in (1, 2, 3)])
        held = (result.map(f"cAD_{j + 1}", "q05") <= truth) & (truth <= result.map(f"cAD_{j + 1}", "q95"))
        assert held[paired].mean() == pytest.approx(0.9, abs=TOLERANCE + share_margin(0.9, paired.sum()))


def test_absent_fascicles_say_so_and_the_rest_are_largest_first(result):
    count, draws = result["n_fascicles"], result.samples(5)
    for j in (1, 2, 3):
        absent = count < j
        for statistic in STATISTICS:
            assert (np.isnan(result.map(f"cFA_{j}", statistic)) == absent).all()
        assert ((result[f"f_{j}"] == 0) == absent).all() and (np.isnan(result[f"cone_{j}"]) == absent).all()
        assert not result[f"direction_{j}"][absent].any() and np.isnan(draws[f"cAD_{j}"][absent]).all()
    assert (result["f_1"] >= result["f_2"] - 1e-6).all() and (result["f_2"] >= result["f_3"] - 1e-6).all()
    assert np.median((result["f_w"] + result["f_h"])[count == 0]) > 0.9
    np.testing.assert_allclose(sum(draws[name] for name in ("f_w", "f_h", "f_1", "f_2", "f_3")), 1, atol=1e-5)
    doubtful = (count == 2) & (result["n_fascicles_probability"][:, :2].sum(1) > 0.06)
    assert doubtful.any() and not result.map("f_2", "q05")[doubtful].any()
    assert np.isnan(result.map("f_3", "q95")[count < 3]).all()
    with pytest.raises(InputError, match="no joint density"):
        result.log_prob({p.name: 1 for p in result._inner.posterior.model.coordinates}, 0)


def test_joint_draws_describe_the_same_fascicles_as_the_maps(result):
    sure, draws = result["n_fascicles_probability"][:, 2] > 0.8, result.samples(100)
    for name in ("f_1", "f_2", "cAD_1", "cAD_2", "cRD_2"):
        gap = np.abs(np.median(draws[name], 1) - result.map(name, "median")) / result.map(name, "std")
        assert np.median(gap[sure]) < 0.35, name


def test_the_mean_tensor_is_log_euclidean(result):
    narrow = result["cone_1"] < 4
    values, vectors = np.linalg.eigh(result["tensor_1"][narrow])
    geometric = np.exp(np.log(result.samples(100)["cRD_1"][narrow]).mean(1))
    assert np.median(values[:, 0] / geometric) == pytest.approx(1, abs=0.04)
    assert (values[:, 0] < 1.01 * result["cRD_1"][narrow]).all()
    np.testing.assert_allclose(np.abs((vectors[:, :, 2] * result["direction_1"][narrow]).sum(1)), 1, atol=1e-4)


def test_turning_flipping_and_shuffling_the_table_only_turns_the_answer(diamond, made, result):
    rng, rotation = np.random.default_rng(0), Rotation.random(rng=np.random.default_rng(1)).as_matrix()
    order, signs = rng.permutation(65), rng.choice([-1, 1], (65, 1))
    turned = Protocol(PROTOCOL.bvals, signs * PROTOCOL.bvecs @ rotation.T).take(order)
    other = fit(made.signal[:, order], turned, posterior=diamond, sigma=made.sigma)
    # Rounding can tip a least-squares step in the odd voxel.
    assert np.mean(other["n_fascicles"] == result["n_fascicles"]) > 0.99
    for j in (1, 2):
        cosine = np.abs((other[f"direction_{j}"] * (result[f"direction_{j}"] @ rotation.T)).sum(1))
        assert np.mean(cosine[result["n_fascicles"] >= j] > np.cos(np.radians(0.2))) > 0.98
        assert np.mean(np.abs(other[f"f_{j}"] - result[f"f_{j}"]) < 2e-3) > 0.98


@pytest.fixture(scope="module")
def one_fascicle(tmp_path_factory):
    """An untrained checkpoint whose prior leaves no doubt of the count. Axes come from least squares alone."""
    model = built_in("diamond")(PROTOCOL, CLEAR | {"n_fascicles": 1})
    path = tmp_path_factory.mktemp("one_fascicle") / checkpoint.FILE_NAME
    checkpoint.save(blank(model, Noise(), None, FlowConfig(width=16)), path)
    return path


@pytest.mark.parametrize("table", ["fsl", "mrtrix"])
@pytest.mark.parametrize("sizes", [(2, 2, 3), (-2, 2, 3), (2, -2, 3)])
@pytest.mark.parametrize(
    "rotation",
    [pytest.param(np.eye(3), marks=pytest.mark.slow), Rotation.random(rng=2).as_matrix()],
    ids=["straight", "oblique"],
)
def test_peaks_and_tensors_are_in_the_scanners_frame(
    command, one_fascicle, tmp_path, monkeypatch, rotation, sizes, table
):
    """The signal is simulated in the scanner's frame, and the table is then written as a converter would."""
    cut_checks_short(monkeypatch)
    made = simulate(PROTOCOL, "diamond", 20, snr=200, prior=CLEAR | {"n_fascicles": 1})
    affine = nib.affines.from_matvec(rotation * sizes)
    nib.save(nib.Nifti1Image(made.signal[:, None, None], affine), tmp_path / "dwi.nii")
    along_image_axes = PROTOCOL.bvecs @ rotation * np.sign(sizes)
    write_protocol(Protocol(PROTOCOL.bvals, along_image_axes * [-np.sign(np.prod(sizes)), 1, 1]), tmp_path / "dwi")
    np.savetxt(tmp_path / "dwi.b", np.column_stack([PROTOCOL.bvecs, PROTOCOL.bvals]))
    options = ("--sigma", 0.005, "--no-report", *(("--grad", tmp_path / "dwi.b") if table == "mrtrix" else ()))
    status, _, _ = command(
        "fit", tmp_path / "dwi.nii", "--checkpoint", one_fascicle, "--out", tmp_path / "out", *options
    )
    assert status == 0
    peaks, tensor, f = (
        nib.load(tmp_path / f"out/{name}.nii.gz").get_fdata()[:, 0, 0] for name in ("peaks", "tensor_1", "f_1")
    )
    assert peaks.shape == (20, 9)
    np.testing.assert_allclose(np.abs((peaks[:, :3] * made.truth["direction_1"]).sum(1)), f, rtol=2e-3)
    main_axes = np.linalg.eigh(from_lower_triangular(tensor[:, [0, 3, 1, 4, 5, 2]])).eigenvectors[:, :, 2]
    np.testing.assert_allclose(np.abs((main_axes * made.truth["direction_1"]).sum(1)), 1, atol=2e-3)


@pytest.mark.parametrize("model", ["multitensor", pytest.param("diamond_m2", marks=pytest.mark.slow)])
def test_the_restricted_compartment_keeps_the_fractions_whole(model, monkeypatch):
    cut_training_short(monkeypatch)
    settings = {"model_options": {"isotropic": "restricted"}, "prior": {"n_fascicles": (0, 2), "cAD": 1.7}}
    made = simulate(PROTOCOL, model, 100, snr=100, **settings)
    found = fit(made.signal, PROTOCOL, model, steps=48, progress=False, **settings)
    draws = found.samples(3)
    assert "cAD_1" not in draws and set(found["n_fascicles"]) == {0, 1, 2}
    np.testing.assert_allclose(sum(draws[name] for name in ("f_w", "f_r", "f_h", "f_1", "f_2")), 1, atol=1e-5)
    assert np.corrcoef(found["f_w"], made.truth["f_w"])[0, 1] > 0.8


def test_lost_volumes_of_the_cube_are_a_misfit_and_the_report_shows_fascicles(diamond, tmp_path):
    signal = simulate(PROTOCOL, "diamond", 300, snr=50, prior=CLEAR | {"n_fascicles": (1, 3)}).signal
    signal[:100, 35::3] = 0.01
    found = fit(signal[:, None, None], PROTOCOL, posterior=diamond, sigma=0.02)
    assert found.misfit[:100].mean() > 0.8 and found.misfit[100:].mean() < 0.1
    write_report(tmp_path / "report.html", found._inner, Grid.plain((300,)), "cusp")
    assert "Maps of cHEI_1" in (tmp_path / "report.html").read_text("utf-8")


def test_the_priors_bounds_hold_even_untrained(monkeypatch):
    cut_checks_short(monkeypatch)
    prior = {"f_w": (0.1, 0.2), "n_fascicles": (1, 2)}
    signal = simulate(PROTOCOL, "multitensor", 50, snr=50, prior=prior).signal
    found = fit(signal, PROTOCOL, posterior=blank(MultiTensor(PROTOCOL, prior), Noise(), None, FlowConfig()))
    assert set(found["n_fascicles"]) <= {1, 2} and not np.nanmax(found["cHEI_1"])
    for values in (found.samples(9)["f_w"], found.map("f_w", "q95"), found.map("f_w", "q05")):
        assert 0.1 - 1e-6 <= values.min() <= values.max() <= 0.2 + 1e-6


def test_a_table_of_unknown_frame_gives_no_peaks(refused, tmp_path):
    nib.save(nib.Nifti1Image(np.ones((1, 1, 1, 65)), np.eye(4)), tmp_path / "dwi.nii")
    np.savetxt(tmp_path / "table", np.column_stack([PROTOCOL.bvals, PROTOCOL.bvecs]))
    options = ("--grad", tmp_path / "table", "--model", "diamond", "--out", tmp_path / "out")
    assert "mirrored" in refused("fit", tmp_path / "dwi.nii", *options)


@pytest.mark.slow
def test_in_ideal_tissue_a_voxel_without_fascicles_is_free_water(monkeypatch):
    cut_training_short(monkeypatch)
    made = simulate(PROTOCOL, "multitensor", 300, snr=60)
    ideal = fit(made.signal, PROTOCOL, "multitensor", ideal_tissue=True, steps=48, progress=False)
    assert "f_h" not in ideal.parameters and not made.truth["f_h"].any()
    assert np.median(ideal.map("f_w", "median")[ideal["n_fascicles"] == 0]) == 1
