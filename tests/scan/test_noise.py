"""Noise, masks and ventricles."""

import nibabel as nib
import numpy as np
import pytest

from sbi_dmri import InputError, Noise, Protocol, load_scan, simulate
from sbi_dmri.findings import sentences
from sbi_dmri.scan.free_water import ventricle_diffusivity
from sbi_dmri.scan.mask.automatic import automatic_mask
from sbi_dmri.scan.noise import choose_noise, estimate_sigma, screen_by_snr, settle_sigma
from sbi_dmri.scan.scan import Settings
from sbi_dmri.scan.stages import prepare, select_voxels
from sbi_dmri.simulators.noise import AVERAGED_SNR_MAX
from support.fitting import rician
from support.protocols import in_blocks

HCP = Protocol.named("hcp_1200")
ONE_B0 = HCP.take(np.arange(17, len(HCP)))


@pytest.mark.parametrize("snr", [8, 30, 150])
@pytest.mark.parametrize("noise", [Noise(), Noise("ncchi", 8), Noise("gaussian")], ids=lambda n: n.kind)
@pytest.mark.parametrize("protocol", [ONE_B0, HCP.take(np.arange(22))], ids=["residuals", "repeats"])
def test_sigma_is_recovered(protocol, noise, snr):
    signal = 700 * simulate(protocol, "standard", 1000, snr=snr, noise=noise).signal
    found = estimate_sigma(signal, protocol, np.ones(1000, bool), None if noise.kind == "gaussian" else noise.coils)
    assert np.median(found.sigma) == pytest.approx(700 / snr, rel=0.06)


def test_pooled_sigma_follows_a_varying_noise_level():
    protocol = Protocol.named("coelho_sde")
    clean = simulate(protocol, "standard", 1600).signal
    sigma = np.linspace(0.01, 0.04, 40).repeat(40)
    signal = clean + sigma[:, None] * np.random.default_rng(0).normal(size=clean.shape)
    found = estimate_sigma(signal, protocol, np.ones((40, 40), bool), None)
    assert np.percentile(np.abs(found.sigma / sigma - 1), 90) < 0.13


def test_without_repeats_there_is_no_estimate():
    assert estimate_sigma(np.ones((4, 3)), Protocol([0, 1000, 2000]), np.ones((2, 2), bool)) is None


def test_the_mask_is_the_phantom_and_a_crop_or_table_is_kept_whole():
    phantom = simulate(Protocol.named("demo"), "standard", snr=20, phantom=True)
    mask, _ = automatic_mask(phantom.signal, phantom.protocol)
    assert np.mean(mask != phantom.mask) < 0.01
    for part in (phantom.signal[12:44, 16:52], phantom.signal[:8, :8], phantom.signal.reshape(-1, 1, 1, 141)):
        assert automatic_mask(part, phantom.protocol)[0].all()


def test_the_mask_of_a_real_slice_lies_in_the_given_one(shared):
    scan = load_scan(shared / "brain_slice_15_shells/dwi.nii.gz")
    given = nib.load(shared / "brain_slice_15_shells/mask.nii.gz").get_fdata() > 0
    mask, _ = automatic_mask(scan.signal, scan.protocol)
    assert given[mask].mean() > 0.99 and mask[given].mean() > 0.7


def test_ventricles_give_free_water_and_tissue_is_refused():
    for diffusivity, snr in ((2.2, 100), (3, 20)):
        water = simulate(HCP, "standard", 200, snr=snr, prior={"f_w": 1}, free_water_diffusivity=diffusivity).signal
        found, doubts = ventricle_diffusivity(water, HCP, 2 / snr**2)
        assert found == pytest.approx(diffusivity, abs=0.05) and bool(doubts) == (snr == 20)
    with pytest.raises(InputError, match="not free water"):
        ventricle_diffusivity(simulate(HCP, "standard", 100, prior={"f_w": 0}).signal, HCP, 0)


def test_slightly_weighted_references_are_not_taken_for_noise():
    protocol = Protocol([0] * 12 + [50] * 12 + [1000], np.resize(HCP.bvecs[18:], (25, 3)))
    signal = simulate(protocol, "standard", 500, snr=100).signal
    assert np.median(estimate_sigma(signal, protocol, np.ones(500, bool)).sigma) == pytest.approx(0.01, rel=0.08)


def test_a_scan_that_contradicts_its_table_or_its_sigma_is_warned_of():
    # At this SNR, the dispersed tissue of the whole prior is too nearly isotropic to show that it follows its table.
    signal = simulate(HCP, "noddi", 100, snr=10, prior={"odi": (0.05, 0.3)}).signal

    def warnings(signal, sigma=0.1, repair=True):
        return " ".join(sentences(prepare(signal, HCP, Settings(sigma=sigma, repair=repair)).findings))

    assert warnings(signal) == ""
    assert "rises from b = 1000" in warnings(signal[:, np.r_[:18, 198:288, 108:198, 18:108]])
    assert "b = 0 volumes disagree" in warnings(signal * np.where(np.arange(288) % 2, 0.75, 1), repair=False)
    assert "too narrow" in warnings(signal, 0.04) and "denoised" in warnings(signal, 0.2)
    assert "drops out" in warnings(signal * (np.arange(288) != 30))
    with pytest.raises(InputError, match="Volume 30"):
        warnings(signal * (np.arange(288) != 30), repair=False)


def codes_after(stage, signal, protocol, **options):
    scan = select_voxels(signal, protocol, np.ones(signal.shape[:-1]))
    return {finding.code for finding in stage(scan, Settings(**options)).findings}


@pytest.mark.parametrize(
    ("references", "shape", "given", "alarms"),
    [
        (3, (8, 8, 6), False, {"resampled"}),
        (2, (12, 12, 3), False, {"shared_noise"}),
        (3, (8, 8, 5), True, {"sigma_map"}),
        (9, (1,), True, {"sigma_too_small", "sigma_too_large"}),
    ],
)
def test_chance_in_a_small_scan_is_no_fault(references, shape, given, alarms):
    """Judged by the size of the effect alone, one in twenty or more of these scans would raise the alarm."""
    protocol = in_blocks([(0, references), (2000, 20)])
    clean = np.broadcast_to(25 * np.exp(-0.7 * protocol.b), (*shape, len(protocol)))
    sigma = np.ones(shape) if given else None
    found = [codes_after(settle_sigma, rician(clean, 1, seed), protocol, sigma=sigma) for seed in range(100)]
    assert sum(bool(alarms & codes) for codes in found) <= 3  # the tests' own rates are 0.3% or less


@pytest.mark.parametrize(("wild", "noted"), [(1, False), (20, True)])
def test_one_wild_voxel_in_a_small_table_is_not_worth_a_note(wild, noted):
    protocol = in_blocks([(0, 6), (1000, 30), (2000, 30)])
    signal = rician(np.tile(25 * np.exp(-0.7 * protocol.b), (100, 1)), 1, 0)
    signal[:wild, 3] *= 0.2
    assert ("wild_neighbours" in codes_after(settle_sigma, signal, protocol)) == noted


def test_negative_values_mean_real_valued_data_unless_they_are_averages():
    signal = simulate(HCP, "standard", 100, snr=10, noise=Noise("gaussian")).signal
    assert codes_after(choose_noise, signal, HCP) == {"real_valued"}
    averages = select_voxels(signal[:, [0, 20, 110, 200]], Protocol([0, 1000, 2000, 3000]), None)
    for asked in (None, "gaussian"):
        scan = choose_noise(averages, Settings(noise=asked))
        assert not scan.findings and scan.noise == Noise("gaussian", snr_max=AVERAGED_SNR_MAX)


@pytest.mark.parametrize(("snr", "warned"), [(1.1 * Noise.snr_max, False), (2 * Noise.snr_max, True)])
def test_only_an_snr_well_above_the_training_is_warned_of(snr, warned):
    def stages(scan, settings):
        return screen_by_snr(settle_sigma(scan, settings), settings)

    signal = simulate(HCP, "standard", 20, snr=snr).signal
    assert ("snr_above_training" in codes_after(stages, signal, HCP, sigma=1 / snr)) == warned
