import csv
import json

import nibabel as nib
import numpy as np
import pytest
import torch
from scipy import ndimage

import sbi_dmri
from sbi_dmri import InputError, Protocol, simulate
from sbi_dmri.io.output.region_file import RegionFile
from sbi_dmri.regions import density, discrepancy, sampler
from support.fitting import fit, rician
from support.margins import STANDARD_ERRORS, share_margin
from support.populations import population
from tests.shortcuts import with_quick_regions  # noqa: F401

TWO_SHELLS, HCP = Protocol.named("coelho_sde"), Protocol.named("hcp_1200")
NODDI = {"ndi": (0.5, 0.62), "odi": (0.15, 0.25), "fwf": (0.02, 0.1)}


def row(regions, parameter, label=1):
    return next(each for each in regions if (each["label"], each["parameter"]) == (label, parameter))


def holds(row, truth):
    """A 90% interval misses one truth in ten, so one region is held only to so many of its standard deviations."""
    return abs(row["region_mean"] - truth) < STANDARD_ERRORS * row["region_std"]


@pytest.mark.slow
def test_intervals_hold_the_true_means_of_another_family():
    made = population("noddi", TWO_SHELLS, [60] * 36, 20, seed=3)
    regions = fit(made.signal, TWO_SHELLS, "noddi", sigma=made.sigma, labels=made.labels).regions()
    # As measured on 144 such regions. That of odi falls short of 90%, since its mean is 0.4 deviations too high.
    expected = {"ndi": 0.93, "odi": 0.79, "fwf": 0.94}
    for name, truth in made.truth.items():
        low, high = (
            np.array([x[end] for x in regions if x["parameter"] == name]) for end in ("region_q05", "region_q95")
        )
        assert np.mean((low <= truth) & (truth <= high)) >= expected[name] - share_margin(expected[name], 36)
        assert np.median(high - low) < 0.12
    assert not any(each["region_misfit"] for each in regions)


def test_noise_moves_the_plain_mean_and_not_the_posterior():
    made, rows = simulate(TWO_SHELLS, "noddi", 6000, prior=NODDI), []
    for snr in (10, 40):
        result = fit(rician(made.signal, 1 / snr, snr), TWO_SHELLS, "noddi", sigma=1 / snr, ideal_tissue=True)
        rows.append(row(result.regions(made.mask), "ndi"))
    assert rows[0]["mean"] - rows[1]["mean"] > 0.03
    assert [x["region_mean"] for x in rows] == pytest.approx([made.truth["ndi"].mean()] * 2, abs=0.012)


def test_the_sampler_agrees_with_brute_force(monkeypatch):
    """Importance sampling of z from a wide normal, with the discrepancy and the spread at one value each."""
    size, usual_size = 0.008, discrepancy.LEVELS[discrepancy.USUAL].size
    levels = tuple(level._replace(ideal_prior=float(level.size == size) + 1e-30) for level in discrepancy.LEVELS)
    monkeypatch.setattr(density, "LEVELS", levels)
    for module in (density, sampler):
        monkeypatch.setattr(module, "OFFSET_SETS", 1)
    made = simulate(TWO_SHELLS, "noddi", 12, snr=12, prior=NODDI)
    observer = fit(made.signal, TWO_SHELLS, "noddi", sigma=made.sigma, ideal_tissue=True)._inner.observer
    forward, seen = observer.forward, observer.observe(np.arange(12), 0)
    (chains,) = sampler.sample(forward, [seen], torch.Generator().manual_seed(0), 512)

    offsets = seen.spread.offsets(1, density.FEWEST_OFFSETS, torch.Generator().manual_seed(0))[0]
    normal = torch.special.ndtri(torch.quasirandom.SobolEngine(3, True, 0).draw(2**14))
    z = chains.centres.mean(0) + 2 * normal @ torch.linalg.cholesky(chains.centres.T.cov()).T
    points = z + offsets[:, None]
    errors = seen.noise + seen.systematic
    gains = discrepancy.covariances(seen.mean[None], forward.amplitudes)[0, discrepancy.GAINS]
    likelihood = torch.distributions.MultivariateNormal(seen.mean, errors + size**2 * gains)
    values = forward(z + 0.02 * torch.cat([torch.zeros(1, 3), torch.eye(3)])[:, None], {}).double()
    slopes = ((values[1:] - values[0]) / 0.02).transpose(0, 1)
    information = slopes @ (errors + usual_size**2 * gains).inverse() @ slopes.mT + torch.eye(3) / density.H**2
    log_prior = information.logdet() / 4 - z.square().sum(1) / 2
    log_weight = likelihood.log_prob(forward(points, {}).mean(0)) + log_prior + normal.square().sum(1) / 2
    weights, means = log_weight.softmax(0).float(), forward.reported(points).mean(0)
    mean = weights @ means
    deviation = (weights @ (means - mean) ** 2).sqrt()
    assert 1 / weights.square().sum() > 500
    assert ((chains.means.mean(0) - mean) / deviation).abs().max() < 0.25
    ratios = (chains.means.std(0) / deviation).numpy()
    assert ratios[:2] == pytest.approx(1, abs=0.15)
    assert 0.9 < ratios[2] < 1.4  # fwf is near its bound, where Laplace's method errs on the wide side


def test_upsampled_data_are_not_more_data():
    clean = np.broadcast_to(simulate(HCP, "noddi", 1, prior=NODDI).signal, (14, 14, 1, len(HCP)))
    coarse = clean + np.random.default_rng(0).normal(0, 0.05, clean.shape)
    fine = ndimage.zoom(coarse, (2, 2, 1, 1), order=1)
    noise = []
    for image in (coarse, fine):
        whole = np.ones(image.shape[:3], bool)
        result = fit(image, HCP, "noddi", mask=whole, sigma=0.05, noise="gaussian", repair=False)
        noise.append(result._inner.observer.observe(np.arange(whole.sum()), 0).noise.diagonal().sum().sqrt())
    assert noise[1] / noise[0] == pytest.approx(1, abs=0.25)  # and not a half


def test_wild_voxels_are_left_out_and_an_impossible_region_is_flagged():
    made = simulate(HCP, "noddi", 600, snr=40, prior=NODDI)
    signal, labels = made.signal.copy(), np.repeat([1, 2, 3], 200)
    signal[200:220, HCP.bvals == 2000] *= 2
    signal[400:, HCP.bvals == 2000] *= 1.1
    result = fit(signal, HCP, "noddi", sigma=made.sigma, labels=labels, repair=False)
    rows = [row(result.regions(), "ndi", label) for label in (1, 2, 3)]
    assert [each["region_misfit"] for each in rows] == [0, 0, 1]
    assert [each["region_voxels"] for each in rows[:2]] == [200, 180]
    assert holds(rows[1], made.truth["ndi"][220:400].mean())
    assert [finding.figures for finding in result.findings if finding.code == "region_misfit"] == [{"labels": [3]}]


def test_a_region_of_a_degenerate_model_has_draws_a_ridge_and_a_plot():
    made = population("standard", TWO_SHELLS, [200, 4], 30, seed=1)
    regions = fit(made.signal, TWO_SHELLS, "standard", sigma=made.sigma).regions(made.labels, {1: "tract"})
    draws = regions.samples(1)
    assert row(regions, "f")["region"] == "tract"
    assert row(regions, "f")["region_mean"] == pytest.approx(draws["f"].mean())
    assert draws["D_a"].std() > 0.25  # two shells cannot tell
    assert regions.solutions(1)[0].fixed
    assert len(regions.corner(1, ["f", "D_a"]).axes) == 3
    assert np.isnan(row(regions, "f", 2)["region_mean"]) and np.isfinite(row(regions, "f", 2)["mean"])
    with pytest.raises(InputError, match="10 fitted voxels"):
        regions.samples(2)


def test_fluid_in_a_region_does_not_take_on_the_tissue_of_the_rest():
    fluid = simulate(TWO_SHELLS, "noddi", 200, snr=30, prior={"ndi": (0.1, 0.3), "fwf": (0.97, 1)})
    white = simulate(TWO_SHELLS, "noddi", 800, snr=30, prior=NODDI)
    signal, truth = np.concatenate([white.signal, fluid.signal]), np.r_[white.truth["ndi"], fluid.truth["ndi"]]
    result = fit(signal, TWO_SHELLS, "noddi", sigma=1 / 30, labels=np.ones(1000), learn_prior=True)
    assert row(result.regions(), "ndi")["region_q05"] < truth.mean() < row(result.regions(), "ndi")["region_q95"]
    assert np.median(result.map("ndi", "std")[800:]) > 0.2


class Plain(sbi_dmri.Model):
    """With a signal and an orientation of its own."""

    def parameters(self):
        return [sbi_dmri.Parameter("D", 0.2, 2, "um2/ms"), sbi_dmri.Parameter("still", 0, 0.5)]

    def orientation(self, p, generator):
        return {}

    def signal(self, tissue):
        b = torch.tensor(self.protocol.b).float()
        return tissue["still"][:, None] + (1 - tissue["still"][:, None]) * torch.exp(-b * tissue["D"][:, None])


@pytest.mark.slow
def test_a_users_model_needs_no_good_network():
    made = simulate(TWO_SHELLS, Plain, 400, snr=25, prior={"D": (0.9, 1.1), "still": (0.1, 0.14)})
    regions = fit(made.signal, TWO_SHELLS, Plain, sigma=made.sigma, steps=60).regions(made.mask)
    assert [each["region_mean"] for each in regions] == pytest.approx([1, 0.12], abs=0.02)


@pytest.mark.parametrize(
    ("labels", "cause"), [(np.ones(7), "shape"), (np.full(20, 1.5), "whole numbers"), (np.zeros(20), "no region")]
)
def test_labels_that_are_not_an_atlas_are_refused(labels, cause):
    with pytest.raises(InputError, match=cause):
        fit(np.ones((20, len(HCP))), HCP, "noddi", labels=labels)


def test_the_command_writes_the_columns_and_what_a_study_needs(command, tmp_path):
    command(
        "simulate", "--model", "noddi", "--protocol", "coelho_sde", "--phantom", "--snr", 30, "--out", tmp_path / "in"
    )
    truth = nib.load(tmp_path / "in/truth/ndi.nii.gz")
    atlas = np.digitize(truth.get_fdata(), [0.25, 0.55]).astype(np.int16)
    nib.save(nib.Nifti1Image(atlas, truth.affine), tmp_path / "atlas.nii")
    (tmp_path / "atlas.tsv").write_text("index\tname\n1\t$grey$ <b>\n2\twhite\n")
    scan = [tmp_path / "in/dwi.nii.gz", "--mask", tmp_path / "in/mask.nii.gz", "--labels", tmp_path / "atlas.nii"]
    assert command("fit", *scan, "--model", "noddi", "--learn-prior", "--out", tmp_path / "out")[0] == 0
    with (tmp_path / "out/regions.tsv").open() as file:
        white = next(
            x for x in csv.DictReader(file, delimiter="\t") if (x["region"], x["parameter"]) == ("white", "ndi")
        )
    quantiles = [float(white[f"region_q{level}"]) for level in ("05", "25", "75", "95")]
    assert quantiles == sorted(quantiles) and quantiles[0] < truth.get_fdata()[atlas == 2].mean() < quantiles[-1]
    stored = RegionFile.read(tmp_path / "out/regions.npz")
    assert stored.draws[1, :, 0].mean() == pytest.approx(float(white["region_mean"]), abs=0.005)
    record, page = json.loads((tmp_path / "out/run.json").read_text()), (tmp_path / "out/report.html").read_text()
    assert [each["name"] for each in record["learned_prior"]][:2] == ["$grey$ <b>", "white"]
    assert "ndi" in record["region_check"]["parameters"]
    assert 'id="learned"' in page and "$grey$ &lt;b&gt;" in page
