import json

import nibabel as nib
import numpy as np
import pytest

import sbi_dmri
from sbi_dmri import InputError, Protocol
from sbi_dmri.io.gradients import write_protocol
from sbi_dmri.scan.scan import Settings
from sbi_dmri.scan.stages import prepare
from support.fitting import scores
from support.nonlinearity import deviated

HCP = Protocol.named("hcp_1200")
SHORT = Protocol.named("coelho_sde")  # where accuracy is not the point
TENSOR = np.array([[1.5, 0.3, 0], [0.3, 0.5, 0.1], [0, 0.1, 0.4]])
# Volume 3 is L[0, 1]: a gradient along y gains a part along x.
SHEAR = np.eye(9)[3] * 0.1
WARP = np.array([[1, 0.1, 0], [0, 1, 0], [0, 0, 1]])


def tensor_signal(btensors):
    return np.exp(-np.einsum("vij,ij->v", btensors / 1000, TENSOR))


def corrected(signal, protocol, field):
    scan = prepare(signal[None], protocol, Settings(sigma=0.005, grad_dev=np.array([field]), repair=False))
    return scan.signal[np.arange(1)][0]


def test_a_case_worked_by_hand():
    """Along y, the gradient becomes (0.1, 1, 0), so bD = 0.01·1.5 + 2·0.1·0.3 + 0.5 = 0.575, and not 0.5."""
    protocol = Protocol(np.append(HCP.bvals, 1000), np.vstack([HCP.bvecs, [0, 1, 0]]))
    signal = tensor_signal(WARP @ protocol.btensors @ WARP.T)
    assert signal[-1] == pytest.approx(np.exp(-0.575))
    assert corrected(signal, protocol, SHEAR)[-1] == pytest.approx(np.exp(-0.5), abs=0.002)
    assert corrected(signal, protocol, np.eye(9)[1] * 0.1)[-1] != pytest.approx(np.exp(-0.5), abs=0.02)


@pytest.mark.parametrize("name", ["demo", "cusp65", "multi_delta"])
def test_other_encodings_are_brought_back_to_their_table(name):
    protocol = Protocol.named(name)
    field = np.random.default_rng(0).uniform(-0.08, 0.08, (50, 9))
    warps = np.eye(3) + field.reshape(-1, 3, 3).mT
    signal = np.array([tensor_signal(warp @ protocol.btensors @ warp.T) for warp in warps])
    scan = prepare(signal, protocol, Settings(sigma=0.005, grad_dev=field, repair=False))
    before, after = (
        np.linalg.norm(x - tensor_signal(protocol.btensors), axis=1) for x in (signal, scan.signal[np.arange(50)])
    )
    assert np.mean(after / before) < 0.25  # it is 0.18 at worst, and one field's strays from that by 0.04


def test_direction_averages_get_the_mean_scale_of_b():
    averages = Protocol([0, 500, 1000, 2000, 3000])
    signal = np.exp(-0.8 * 1.05**2 * averages.b)
    assert corrected(signal, averages, 0.05 * np.eye(3).ravel()) == pytest.approx(np.exp(-0.8 * averages.b), abs=0.004)


@pytest.mark.slow
def test_intervals_and_regions_hold_again_and_zeros_change_nothing():
    field = np.random.default_rng(0).uniform(-0.04, 0.04, (600, 9)) + 0.06 * np.eye(3).ravel()
    signal, truth = deviated("noddi", HCP, field, seed=0)
    fits = [sbi_dmri.fit(signal, HCP, "noddi", sigma=1 / 60, grad_dev=x) for x in (None, 0 * field, field)]
    assert np.array_equal(fits[0]["fwf"], fits[1]["fwf"])
    assert scores(fits[0], truth)["fwf"]["coverage_90"] < 50
    assert min(row["coverage_90"] for row in scores(fits[2], truth).values()) > 86  # each has a standard error of 1.2
    assert fits[2].record["misfit"]["share"] < 0.02
    tissue = (truth["fwf"] < 0.4) & (truth["ndi"] > 0.3)
    errors = [result.regions(tissue)[2]["region_mean"] - truth["fwf"][tissue].mean() for result in fits[1:]]
    assert abs(errors[1]) < 0.02 < errors[0] / 2


@pytest.mark.parametrize(
    ("field", "cause"),
    [
        (np.eye(3).ravel() + SHEAR, "include the identity"),
        (100 * SHEAR, "percentages"),
        (np.full(9, np.nan), "NaN"),
        (np.zeros(6), "nine numbers"),
        (-0.49 * np.eye(3).ravel(), "nearly cancel"),
    ],
)
def test_what_cannot_be_such_a_field_is_refused(field, cause):
    with pytest.raises(InputError, match=cause):
        corrected(tensor_signal(HCP.btensors), HCP, field)


@pytest.fixture
def hcp(tmp_path):
    def save(name, values):
        image = np.broadcast_to(values, (3, 3, 3, len(values))).astype(np.float32)
        nib.save(nib.Nifti1Image(image, np.diag([-2.0, 2, 2, 1])), tmp_path / name)

    save("data.nii.gz", tensor_signal(WARP @ SHORT.btensors @ WARP.T))
    save("grad_dev.nii.gz", SHEAR)
    write_protocol(SHORT, tmp_path / "data")
    return tmp_path, save


def test_the_file_in_an_hcp_folder_is_used_unless_it_is_declined(hcp, command):
    folder, _ = hcp
    for out, options in (("used", []), ("declined", ["--grad-dev", "none"])):
        common = "--model", "noddi", "--sigma", 0.01, "--no-report", "--out", folder / out
        assert command("fit", folder / "data.nii.gz", *common, *options)[0] == 0
        record = json.loads((folder / out / "run.json").read_text())
        said = any("gradient deviations" in sentence for sentence in record["inputs"]["inferred"])
        assert said == ("gradient_deviations" in {finding["code"] for finding in record["findings"]}) == (out == "used")


def test_a_field_stored_with_other_axes_means_the_same(hcp):
    folder, _ = hcp
    swapped = np.broadcast_to(np.eye(9, dtype=np.float32)[1] * 0.1, (3, 3, 3, 9))
    # With x and y exchanged the axes are right-handed, so FSL flips the first, which is y: the entry changes sign.
    nib.save(nib.Nifti1Image(-swapped, np.diag([-2.0, 2, 2, 1])[:, [1, 0, 2, 3]]), folder / "swapped.nii")
    for given in (None, folder / "swapped.nii"):
        assert sbi_dmri.load_scan(folder / "data.nii.gz", grad_dev=given).grad_dev[1, 1, 1] == pytest.approx(SHEAR)


def test_a_bad_file_is_refused_if_it_is_given_and_else_passed_over(hcp, refused):
    folder, save = hcp
    save("grad_dev.nii.gz", np.zeros(6))
    message = refused("inspect", folder / "data.nii.gz", "--grad-dev", folder / "grad_dev.nii.gz")
    assert "grad_dev.nii.gz has 6 volume(s)" in message
    assert "not allowed for" in sbi_dmri.load_scan(folder / "data.nii.gz").warnings[0]


def test_one_wild_voxel_is_left_out_and_changes_no_other():
    field = np.tile(0.07 * np.eye(3).ravel(), (200, 1))
    signal = sbi_dmri.simulate(SHORT, "noddi", 200, snr=50).signal
    usual = prepare(signal, SHORT, Settings(grad_dev=field, repair=False))
    field = np.concatenate([-0.45 * np.eye(3).reshape(1, 9), field[1:]])
    scan = prepare(signal, SHORT, Settings(grad_dev=field, repair=False))
    assert "gradient_deviations_wild" in {f.code for f in scan.findings} and not scan.usable[0]
    np.testing.assert_allclose(scan.signal[np.arange(1, 200)], usual.signal[np.arange(1, 200)], atol=2e-3)
