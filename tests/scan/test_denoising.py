import numpy as np
import pytest
import torch
from dipy.denoise.localpca import mppca
from scipy import ndimage

from sbi_dmri import InputError, Noise, Protocol, simulate
from sbi_dmri.findings import sentences
from sbi_dmri.scan.scan import Settings
from sbi_dmri.scan.stages import prepare
from support.fitting import fit, scores
from support.phantoms import smooth_phantom

PROTOCOL = Protocol.named("hcp_1200").take(np.r_[:6, 18:288:5])
SNR, MASK = 25, np.ones((18, 18, 8), bool)


@pytest.fixture(scope="module")
def phantom():
    raw, truth = smooth_phantom(PROTOCOL, "standard", MASK.shape, 1, SNR, seed=5)
    return raw, mppca(raw), truth


@pytest.mark.parametrize("how", ["by us", "with the original sigma", "unannounced"])
def test_intervals_cover_after_mppca(phantom, how):
    raw, clean, truth = phantom
    options = {"by us": {"denoise": True}, "with the original sigma": {"denoised": True, "sigma": 1 / SNR}}.get(how, {})
    result = fit(raw if how == "by us" else clean, PROTOCOL, "standard", mask=MASK, **options)
    assert np.nanmedian(result.sigma) == pytest.approx(1 / SNR, rel=0.15)
    coverages = [row["coverage_90"] for row in scores(result, truth).values()]
    assert len(coverages) == 6 and min(coverages) > 85 and max(coverages) < 96  # 90 to 92, and 4 standard errors of 1
    assert ("looks denoised" in str(result.warnings)) == (how == "unannounced")
    if how == "by us":
        for volumes in (*PROTOCOL.references, *(shell.volumes for shell in PROTOCOL.shells)):
            means = (signal[:, volumes].mean(1) for signal in (result._inner.scan.signal.raw, clean[MASK]))
            np.testing.assert_allclose(*means, atol=1e-5)


def test_denoising_keeps_weak_anisotropy_and_still_lowers_the_error():
    protocol, mask = Protocol.named("coelho_sde"), np.ones((12, 12, 5), bool)
    made = simulate(protocol, "noddi", mask.size, prior={"odi": (0.45, 0.7), "ndi": 0.4, "fwf": 0.1}, seed=3)
    clean, truth = made.signal.reshape(*mask.shape, -1), made.truth["odi"].reshape(mask.shape)
    noise = np.random.default_rng(3).normal(0, 0.05, (2, *clean.shape))
    raw = np.hypot(clean + noise[0], noise[1])
    plain, ours = (fit(raw, protocol, "noddi", mask=mask, denoise=denoise) for denoise in (False, True))
    assert np.nanmean(ours.map("odi") - truth) == pytest.approx(np.nanmean(plain.map("odi") - truth), abs=0.03)
    assert np.nanstd(ours.map("ndi")) < 0.8 * np.nanstd(plain.map("ndi"))


def test_without_a_floor_to_read_denoised_data_need_sigma(phantom):
    low = PROTOCOL.bvals < 2500
    signal, protocol = phantom[1][..., low], PROTOCOL.take(low)
    assert "far too narrow" in " ".join(sentences(prepare(signal, protocol, Settings(MASK)).findings))
    with pytest.raises(InputError, match="--sigma"):
        prepare(signal, protocol, Settings(MASK, denoised=True))


def test_a_denoised_scan_that_was_upsampled_is_not_taken_for_merely_resampled(phantom):
    upsampled = ndimage.zoom(phantom[1][:10, :10, :5], (2, 2, 2, 1), order=1)
    mask = np.ones(upsampled.shape[:-1], bool)
    scan = prepare(upsampled, PROTOCOL, Settings(mask, sigma=mask / SNR))
    assert "sigma_map_unchecked" in [finding.code for finding in scan.findings] and scan.noise.scatter == 1


def test_less_scatter_keeps_the_floor():
    silence, rng = torch.zeros(100_000), torch.Generator().manual_seed(0)
    raw, averaged = (Noise(scatter=share).apply(silence, torch.tensor(2.0), rng).numpy() for share in (1, 0.25))
    assert averaged.mean() == pytest.approx(2 * np.sqrt(np.pi / 2), rel=0.005)
    assert averaged.std() == pytest.approx(raw.std() / 4, rel=0.02)


def test_the_mean_of_repeated_magnitudes_is_served_by_its_floor_and_scatter():
    made = simulate(PROTOCOL, "standard", 3000, seed=1)
    noise = np.random.default_rng(0).normal(0, 0.1, (2, 9, *made.signal.shape))
    signal = np.hypot(made.signal + noise[0], noise[1]).mean(0)
    both = fit(signal, PROTOCOL, "standard", sigma=0.1, noise=Noise(scatter=1 / 3), ideal_tissue=True)
    one = fit(signal, PROTOCOL, "standard", sigma=0.033, noise=Noise(), ideal_tissue=True)
    assert [row["coverage_90"] for row in scores(both, made.truth).values()] == pytest.approx([90] * 6, abs=3)
    assert scores(one, made.truth)["f"]["coverage_90"] < 80
