"""Resampled scans, wild neighbours, and σ maps."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, special

from sbi_dmri import Noise, Protocol, simulate
from sbi_dmri.scan.interpolation import filled, groups
from sbi_dmri.scan.noise import denoise, estimate_sigma, measure_sharing, settle_sigma, with_estimated_sigma
from sbi_dmri.scan.scan import Settings
from sbi_dmri.scan.signal import Replacements
from sbi_dmri.scan.stages import prepare, select_voxels
from sbi_dmri.workflows.compare import resampled_sigma
from support.fitting import rician
from support.protocols import in_blocks

PROTOCOL = Protocol.named("hcp_1200").take(np.r_[:8, 18:288:3])
MASK, SIGMA = np.ones((20, 18, 8), bool), 0.05
FIELD = np.geomspace(1.5, 0.7, 20)[:, None, None] * MASK
SHIFT = (0.3, 0.45, 0.15)
SCATTER = np.sqrt(np.prod([t**2 + (1 - t) ** 2 for t in SHIFT]))
FLOOR_MARGIN = 0.09  # the floor's σ is 2% low, as the lower of two bounds, and 4 standard errors are 7%


@pytest.fixture(scope="module")
def clean():
    signal = simulate(PROTOCOL, "standard", MASK.size, seed=2).signal.reshape(*MASK.shape, -1).copy()
    signal[8:11, 8:11] = np.exp(-3 * PROTOCOL.b)
    return signal


@pytest.fixture(scope="module")
def raw(clean):
    noise = np.random.default_rng(0).normal(0, SIGMA, (2, *clean.shape))
    return np.hypot(clean + noise[0], noise[1])


@pytest.fixture(scope="module")
def resampled(clean, raw):
    q = (clean.astype(float) / SIGMA) ** 2 / 4
    mean = SIGMA * np.sqrt(np.pi / 2) * ((1 + 2 * q) * special.i0e(q) + 2 * q * special.i1e(q))
    noise = raw - mean
    for axis, t in enumerate(SHIFT):
        noise = (1 - t) * noise + t * np.roll(noise, 1, axis)
    return mean + noise


def prepared(image, **options):
    return prepare(image, PROTOCOL, Settings(mask=MASK, **options))


def codes(scan):
    findings = [finding for finding in scan.findings if finding.code != "gains_unchecked"]  # every b = 0 comes first
    return {finding.code: (finding.severity, finding.repaired) for finding in findings}


@pytest.mark.parametrize("sigma", [None, SIGMA, SIGMA * MASK], ids=["estimated", "number", "map"])
def test_the_floor_and_the_scatter_are_told_apart(raw, resampled, sigma):
    scan = prepared(resampled, sigma=sigma)
    assert codes(scan) == {"resampled": ("note", True)}
    assert np.median(scan.sigma.values) == pytest.approx(SIGMA, rel=FLOOR_MARGIN)
    assert scan.noise.scatter == pytest.approx(SCATTER, abs=0.05)
    assert not codes(prepared(raw, sigma=sigma))


def test_the_scatter_stays_without_repairs_or_with_a_fixed_posterior(resampled):
    left, fixed = prepared(resampled, repair=False), prepared(resampled, trained_for=("It", Noise()))
    assert codes(left) == {"resampled": ("warning", False)} and left.noise == fixed.noise == Noise()
    assert np.median(left.sigma.values) == pytest.approx(SCATTER * SIGMA, rel=0.07)
    assert np.median(fixed.sigma.values) == pytest.approx(SIGMA, rel=FLOOR_MARGIN)
    assert "sigma_below_floor" in codes(prepared(resampled, sigma=SCATTER * SIGMA))


def test_a_subset_of_the_volumes_keeps_the_floor(resampled):
    inputs = resampled_sigma(prepared(resampled), np.flatnonzero(np.arange(len(PROTOCOL)) % 5))
    assert np.median(inputs[:, 0]) == pytest.approx(SIGMA, rel=FLOOR_MARGIN)


def test_noise_that_was_smoothed_before_its_magnitude_was_taken_has_no_higher_floor(clean):
    noise = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(2, *clean.shape)), (0, 0.6, 0.6, 0, 0))
    noise *= SIGMA / noise.std()
    scan = prepared(np.hypot(clean + noise[0], noise[1]))
    assert "resampled" not in codes(scan) and scan.noise.scatter == 1


def interpolated(image, axis, shift):
    return (1 - shift) * image + shift * np.roll(image, 1, axis)


def test_a_floor_that_resampling_cannot_explain_shows_a_denoised_scan():
    protocol = in_blocks([(0, 8), (1000, 30), (3000, 30)])
    signal = np.tile(np.exp(-0.7 * protocol.b), (*MASK.shape, 1))
    signal[:5, :5] = np.hypot(np.exp(-3 * protocol.b), np.sqrt(np.pi / 2) * SIGMA)
    noise = np.random.default_rng(0).normal(0, SIGMA / 4, signal.shape)
    scan = settle_sigma(select_voxels(signal + interpolated(noise, 2, 0.5), protocol, MASK), Settings())
    assert set(codes(scan)) == {"sigma_from_floor"}
    assert np.median(scan.sigma.values) == pytest.approx(SIGMA, rel=FLOOR_MARGIN)


def test_a_right_map_is_kept_though_resampling_lowers_the_scatter_unevenly():
    protocol, mask = in_blocks([(0, 20), (1000, 30), (2000, 90)]), np.ones((30, 20, 10))
    image = rician(np.tile(2 * np.exp(-0.7 * protocol.b), (*mask.shape, 1)), SIGMA, 0)
    across = np.linspace(0, 1, 30)[:, None, None, None]
    image = interpolated(interpolated(image, 1, 0.5 * across), 2, 0.35 + 0.15 * across)
    scan = settle_sigma(select_voxels(image, protocol, mask), Settings(sigma=SIGMA * mask))
    assert set(codes(scan)) == {"resampled"}


def test_a_thin_cord_keeps_its_sigma_in_pulsating_fluid(raw):
    cord = np.zeros_like(MASK)
    cord[4:6, 4:6] = True
    rng, image = np.random.default_rng(3), raw.copy()
    fluid = 3 * np.exp(-3 * PROTOCOL.b) * (1 + 0.3 * PROTOCOL.is_b0 * rng.normal(size=raw[~cord].shape))
    image[~cord] = np.hypot(fluid + rng.normal(0, SIGMA, fluid.shape), rng.normal(0, SIGMA, fluid.shape))
    scan = prepared(image)
    np.testing.assert_allclose(scan.sigma.values[cord.ravel()], SIGMA, rtol=0.3)
    assert codes(scan)["wild_neighbours"] == ("note", False)


@settings(max_examples=15, deadline=None)
@given(st.floats(10, 2.0**127, width=32), st.floats(0, 0.7))
def test_wild_voxels_of_any_size_do_not_spoil_their_neighbours(size, share):
    rng, protocol = np.random.default_rng(0), Protocol([0] * 9 + [1000])
    signal, wild = rng.normal(1, SIGMA, (MASK.size, 10)).astype(np.float32), rng.random(MASK.size) < share
    signal[wild, 3] = size
    sigma = estimate_sigma(signal, protocol, MASK, None).sigma
    assert np.isfinite(sigma).all() and np.sum(sigma[wild] > 10 * SIGMA) >= 0.9 * wild.sum()
    drawn = signal[~wild, :9].var(1, ddof=1).mean()  # which itself strays from σ² by up to 2% (one standard error)
    assert np.mean(sigma[~wild] ** 2) == pytest.approx(drawn, rel=0.02)


@pytest.mark.parametrize("repeats", [3, 6, 30])
def test_trimming_does_not_bias_sound_data(repeats):
    signal = np.random.default_rng(0).normal(size=(27_000, repeats + 1))
    estimate = estimate_sigma(signal, Protocol([0] * repeats + [1000]), np.ones((30, 30, 30), bool), None)
    assert np.mean(estimate.sigma**2) == pytest.approx(signal[:, :-1].var(1, ddof=1).mean(), rel=0.005)
    assert estimate.spared == 0


def test_samples_that_are_set_aside_count_for_no_noise(raw):
    marked = np.random.default_rng(0).random((MASK.size, len(PROTOCOL))) < 0.3
    stand_ins = Replacements.of(*np.nonzero(marked), filled(raw[MASK], marked, groups(PROTOCOL))[marked], MASK.size)
    scan = with_estimated_sigma(prepared(raw).corrected(stand_ins))
    assert np.median(scan.sigma.values) == pytest.approx(SIGMA, rel=0.03)


def test_a_stale_map_is_mended_and_a_number_is_only_doubted(raw):
    image = raw * FIELD[..., None]
    scan = prepared(image, sigma=SIGMA * MASK)
    assert codes(scan) == {"sigma_map": ("warning", True)}
    assert np.percentile(np.abs(scan.sigma.values / (SIGMA * FIELD[MASK]) - 1), 90) < 0.11  # 0.073 ± 0.008
    for code, options in (("sigma_uneven", {"sigma": SIGMA}), ("sigma_map", {"sigma": SIGMA * MASK, "repair": False})):
        scan = prepared(image, **options)
        assert codes(scan) == {code: ("warning", False)} and np.ptp(scan.sigma.values) == 0
    assert not codes(prepared(image, sigma=SIGMA * FIELD))


def test_a_map_at_a_grossly_wrong_level_keeps_that_level(raw):
    scan = prepared(raw * FIELD[..., None], sigma=SIGMA / 3 * MASK)
    assert "sigma_too_small" in codes(scan)
    assert np.median(scan.sigma.values) == pytest.approx(SIGMA / 3, rel=0.01)


def test_the_order_of_a_table_is_no_trend(raw):
    table = (raw * FIELD[..., None])[MASK]
    assert not codes(prepare(table, PROTOCOL, Settings(sigma=SIGMA)))


def test_anatomy_without_noise_is_neither_a_trend_nor_shared_noise(clean):
    smooth = ndimage.gaussian_filter(clean, (1, 1, 1, 0)) * FIELD[..., None] ** 4
    scan = prepared(smooth, sigma=SIGMA)
    assert set(codes(scan)) == {"sigma_too_large"} and measure_sharing(scan).factor == 1


def test_scatter_at_low_b_alone_does_not_change_a_map(raw):
    extra = np.random.default_rng(0).normal(size=raw.shape) * PROTOCOL.is_b0 * (FIELD > 1.2)[..., None]
    assert "sigma_map" not in codes(prepared(raw + 1.5 * SIGMA * extra, sigma=SIGMA * MASK))


def test_mppca_sees_the_corrected_signal_and_no_spike(raw):
    image, mask = raw[:8, :8, :5].astype(np.float32), np.ones((8, 8, 5), bool)
    mask[0] = False
    sound = prepare(image, PROTOCOL, Settings(mask=mask))
    spoilt = image.copy()
    spoilt[0, 4, 2, 20], spoilt[1, 0, 0, 30] = 1e20, 9
    stand_in = Replacements.of(np.array([0]), np.array([30]), image[1, 0, 0, [30]], mask.sum())
    mended = prepare(spoilt, PROTOCOL, Settings(mask=mask)).corrected(stand_in)
    assert np.abs(denoise(mended).signal.raw - denoise(sound).signal.raw).mean() < 0.05 * SIGMA
    assert denoise(mended).signal.raw[0, 30] == pytest.approx(denoise(sound).signal.raw[0, 30], abs=SIGMA)
