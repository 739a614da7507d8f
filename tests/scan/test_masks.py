"""Masks: made under a surface coil, given with much air, and given slightly off the grid."""

import json

import nibabel as nib
import numpy as np
import pytest

import sbi_dmri
from sbi_dmri.acquisition.directions import spread_directions
from sbi_dmri.scan.mask import mark_background
from sbi_dmri.scan.mask.automatic import find_object
from sbi_dmri.scan.scan import Settings
from sbi_dmri.scan.stages import prepare, select_voxels

AXES = spread_directions(30)
PROTOCOL = sbi_dmri.Protocol(np.repeat([0, 1000, 2000], [4, 30, 30]), np.vstack([np.zeros((4, 3)), AXES, AXES]))
X, Y, Z = np.meshgrid(*(np.linspace(-1, 1, size) for size in (48, 48, 6)), indexing="ij")
BRAIN = (X / 0.7) ** 2 + (Y / 0.55) ** 2 < 1


def tissue(s0, protocol=PROTOCOL, seed=0):
    """Zeppelins along random axes."""
    rng = np.random.default_rng(seed)
    axes = rng.normal(size=(*s0.shape, 3))
    cosines = axes / np.linalg.norm(axes, axis=-1, keepdims=True) @ protocol.bvecs.T
    return s0[..., None] * np.exp(-protocol.b * (0.4 + rng.uniform(0.5, 1.3, (*s0.shape, 1)) * cosines**2))


def noisy(clean, coils=1, seed=1):
    """σ is 1; no coils means real-valued."""
    noise = np.random.default_rng(seed).normal(size=(2 * coils or 1, *clean.shape))
    noise[0] += clean
    return np.linalg.norm(noise, axis=0) if coils else noise[0]


def codes(scan, severity):
    return [finding.code for finding in scan.findings if finding.severity == severity]


def falling(distance, fall):
    return fall ** -((distance - distance[BRAIN].min()) / np.ptp(distance[BRAIN]))


@pytest.mark.parametrize("fall", [6, 12])
@pytest.mark.parametrize("distance", [X, -Y, Z, np.hypot(X - 0.8, Y + 0.3), np.hypot(X, Y)], ids=list("xyzpc"))
def test_the_mask_follows_a_coil_and_leaves_out_air_and_ghosts(distance, fall):
    clean = tissue(120 * BRAIN * falling(distance, fall))
    signal = noisy(clean + 0.03 * np.roll(clean, 24, 1))
    signal[20, 20, 3, 1], signal[2, 2, 0, 9] = 1e30, 1e12
    mask, _, findings = find_object(signal, PROTOCOL)
    assert mask[BRAIN].mean() > 0.97 and (mask & ~BRAIN).sum() < 0.02 * BRAIN.sum()
    assert [finding.code for finding in findings] == ["mask_follows_falloff"]


@pytest.mark.parametrize(("margin", "found"), [(0, 0.9), (2, 0.3)], ids=["noisy border", "border of zeros"])
def test_the_mask_does_not_follow_a_coil_into_the_air(margin, found):
    """The dimmest tissue has an SNR below 2, and a border of zeros hides how bright air is."""
    signal = noisy(tissue(20 * BRAIN * falling(X, 12)))
    sides = ((margin, margin), (margin, margin), (0, 0))
    mask = find_object(np.pad(signal, (*sides, (0, 0))), PROTOCOL)[0]
    brain = np.pad(BRAIN, sides)
    assert mask[brain].mean() > found and (mask & ~brain).sum() < 0.02 * BRAIN.sum()


@pytest.mark.parametrize("fall", [1, 1.8])
def test_an_ordinary_mask_is_left_alone(fall):
    scalp = ~BRAIN & ((X / 0.8) ** 2 + (Y / 0.65) ** 2 < 1)
    mask, _, findings = find_object(noisy(tissue(30 * (BRAIN + 0.25 * scalp) * falling(X, fall))), PROTOCOL)
    assert not findings and mask[scalp].mean() < 0.1


@pytest.mark.parametrize("axis", [0, 1])
def test_a_field_planted_in_a_real_slice(shared, axis):
    scan = sbi_dmri.load_scan(shared / "brain_slice_15_shells/dwi.nii.gz")
    plain, _, findings = find_object(scan.signal, scan.protocol)
    assert not findings
    position = np.indices(plain.shape)[axis]
    field = 6.0 ** -((position - position[plain].min()) / np.ptp(position[plain]))
    mask = find_object(scan.signal * field[..., None], scan.protocol)[0]
    assert mask[plain].mean() > 0.97 and (mask & ~plain).sum() < 0.06 * plain.sum()


@pytest.mark.parametrize(("coils", "noise"), [(1, None), (0, "gaussian"), (4, sbi_dmri.Noise("ncchi", coils=4))])
def test_a_box_is_judged_as_its_tissue_is(coils, noise):
    signal = noisy(tissue(25.0 * BRAIN), coils)
    box, tight = (prepare(signal, PROTOCOL, Settings(mask, noise=noise)) for mask in (np.ones(BRAIN.shape), BRAIN))
    assert np.array_equal(box.usable_mask, BRAIN)
    assert box.sigma.values[box.usable] == pytest.approx(tight.sigma.values)
    assert codes(box, "warning") == [] and codes(box, "note").count("background_in_mask") == 1
    assert "background_in_mask" not in codes(tight, "note")


@pytest.mark.parametrize("shells", [None, (0, 1000, 2000)])
def test_the_air_of_a_real_slice(shared, shells):
    stored = sbi_dmri.load_scan(shared / "brain_slice_15_shells/dwi.nii.gz")
    used = np.isin(stored.protocol.bvals.round(-2), shells or stored.protocol.bvals.round(-2))
    signal, protocol = stored.signal[..., used], stored.protocol.take(used)
    brain = find_object(signal, protocol)[0]
    background = prepare(signal, protocol, Settings(np.ones(brain.shape))).background.reshape(brain.shape)
    assert not background[brain].any() and background[:10].mean() > 0.9  # the rest is ghosts


def test_zeros_and_tables_have_background_too():
    signal = noisy(tissue(25.0 * BRAIN))
    for image in (signal * BRAIN[..., None], signal.reshape(-1, len(PROTOCOL))):
        scan = prepare(image, PROTOCOL, Settings(np.ones(image.shape[:-1])))
        assert np.array_equal(scan.usable, BRAIN.ravel()) and codes(scan, "warning") == []


@pytest.mark.parametrize("snr", [2, 3.5])
@pytest.mark.parametrize("mask", [BRAIN, np.ones(BRAIN.shape, bool)], ids=["tight", "box"])
def test_dim_tissue_is_not_background(snr, mask):
    signal = noisy(tissue(BRAIN * np.where(X > 0, 25, snr)))
    scan = prepare(signal, PROTOCOL, Settings(mask, sigma=1))
    strong = signal[..., :4].mean(-1) >= 0.8 * scan.noise.snr_min
    assert scan.usable_mask[BRAIN & strong].mean() > 0.996  # of 2760, 2 ± 2 at the dim edge are lost
    assert "voxels_not_fitted" in codes(scan, "warning")


def test_a_void_within_tissue_is_a_loss_and_not_background():
    scan = prepare(noisy(tissue(25.0 * (BRAIN & (X**2 + Y**2 > 0.1)))), PROTOCOL, Settings(BRAIN))
    assert scan.background is None and "voxels_not_fitted" in codes(scan, "warning")


def test_fat_that_hardly_decays_is_not_background():
    fat = ~BRAIN & ((X / 0.8) ** 2 + (Y / 0.65) ** 2 < 1)
    clean = tissue(100.0 * BRAIN)
    clean[fat] = 25 * np.exp(-0.005 * PROTOCOL.b)
    assert prepare(noisy(clean), PROTOCOL, Settings(BRAIN | fat)).background is None


def background_of(clean):
    return mark_background(select_voxels(noisy(clean), PROTOCOL, np.ones(clean.shape[:-1])), Settings()).background


def test_the_dimmest_of_a_tissue_that_hardly_decays_is_not_background():
    clean = np.random.default_rng(0).uniform(8, 12, (12, 12, 4, 1)) * np.exp(-0.005 * PROTOCOL.b)
    clean[:3] = 20 * np.exp(-0.7 * PROTOCOL.b)
    clean[-1, :2] *= 0.6
    assert background_of(clean) is None


def test_dark_voxels_with_signal_in_a_few_volumes_are_not_air():
    clean = tissue(np.full((12, 12, 4), 25.0))
    clean[:4] = 0
    clean[:4, ..., [5, 9]] = 6
    assert background_of(clean) is None


def test_fluid_that_shows_only_in_one_reference_is_not_background():
    protocol = sbi_dmri.Protocol(np.repeat([0, 1200, 2000, 3000], [1, 30, 30, 30]), np.vstack([[0, 0, 0], *[AXES] * 3]))
    clean = tissue(12.0 * BRAIN, protocol)
    clean[X**2 + Y**2 < 0.06] = 7 * np.exp(-3 * protocol.b)
    background = prepare(noisy(clean), protocol, Settings(np.ones(BRAIN.shape))).background.reshape(BRAIN.shape)
    assert not background[BRAIN].any() and background[~BRAIN].mean() > 0.99


def test_volumes_in_the_wrong_order_are_not_taken_for_air():
    order = np.random.RandomState(2).permutation(len(PROTOCOL))  # fixed: a few orders keep some anisotropy by chance
    signal = noisy(tissue(BRAIN * 60 * falling(X, 4)))[..., order]
    scan = prepare(signal, PROTOCOL, Settings(np.ones(BRAIN.shape), sigma=1))
    assert np.array_equal(scan.background, ~BRAIN.ravel())
    assert "directions_not_followed" in codes(scan, "warning")


@pytest.mark.parametrize(("option", "shift", "told"), [("--mask", 0.02, 0), ("--mask", 0.2, 1), ("--sigma", -0.05, 1)])
def test_a_map_may_be_a_tenth_of_a_voxel_off(command, tmp_path, option, shift, told):
    def save(name, values, offset=0.0):
        affine = nib.affines.from_matvec(2 * np.eye(3), [offset, 0, 0])
        nib.save(nib.Nifti1Image(values.astype("f4"), affine), tmp_path / name)
        return tmp_path / name

    np.savetxt(tmp_path / "dwi.bval", PROTOCOL.bvals)
    np.savetxt(tmp_path / "dwi.bvec", PROTOCOL.bvecs.T)
    ones = np.ones((5, 5, 2))
    inspect = "inspect", save("dwi.nii", noisy(tissue(30 * ones))), "--json", option
    status, out, _ = command(*inspect, save("map.nii", ones, shift))
    assert status == 0 and [finding["code"] for finding in json.loads(out)["findings"]].count("off_grid") == told
    status, _, error = command(*inspect, save("map.nii", ones, 0.22))
    assert status == 2 and "another grid" in error
