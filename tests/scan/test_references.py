"""Reference volumes that are not at b = 0."""

import json

import nibabel as nib
import numpy as np
import pytest

import sbi_dmri
from sbi_dmri import InputError, Protocol
from sbi_dmri.acquisition.directions import spread_directions
from sbi_dmri.acquisition.matching import difference, signature
from sbi_dmri.scan.scan import Settings
from sbi_dmri.scan.stages import prepare
from support.margins import share_margin

AXES, XYZ = spread_directions(30), np.tile(np.eye(3), (2, 1))


def tables(low, vectors=XYZ):
    return np.r_[np.broadcast_to(low, 6), np.repeat([1000, 2000], 30)], np.vstack([vectors, AXES, AXES])


@pytest.mark.parametrize(
    ("bvals", "options", "expected"),
    [
        ([100, 100, 1000], {}, [1, 1, 0]),
        ([145, 160, 1000], {}, [1, 1, 0]),
        ([100, 150, 1000], {}, [1, 0, 0]),
        ([0, 100, 1000], {}, [1, 0, 0]),
        ([200, 1000], {}, [0, 0]),
        ([100, 100], {}, [0, 0]),
        ([0, 100, 900, 100, 900], {"te": [60, 60, 60, 90, 90]}, [1, 0, 0, 1, 0]),
        ([0, 200, 1000], {"b0_threshold": 200}, [1, 1, 0]),
        ([0, 50, 1000], {"b0_threshold": 10}, [1, 0, 0]),
    ],
)
def test_the_choice_of_references_survives(bvals, options, expected):
    protocol = Protocol(bvals, **options)
    stored = Protocol(**json.loads(json.dumps(protocol.to_dict())))
    for same in (protocol, stored, protocol.rounded(), protocol.take(np.arange(len(bvals)))):
        assert same.is_b0.tolist() == expected
    assert Protocol(**protocol.take(np.arange(1, len(bvals))).to_dict()).is_b0.tolist() == expected[1:]


def test_ordinary_protocols_are_stored_as_before():
    names = ["bvals", "bvecs", "bshape", "small_delta", "big_delta", "te"]
    assert list(Protocol(*tables(5)).to_dict()) == list(Protocol(*tables(5), b0_threshold=50).to_dict()) == names


@pytest.mark.parametrize(("threshold", "cause"), [(50, "no reference"), (2000, "no shell"), (np.nan, "0 or more")])
def test_thresholds_that_cannot_work_are_refused(threshold, cause):
    with pytest.raises(InputError, match=cause):
        Protocol(*tables(100), b0_threshold=threshold)


def test_a_reference_without_direction_cannot_become_a_shell():
    with pytest.raises(InputError, match="no direction"):
        Protocol(*tables([0, 0, 0, 50, 50, 50], 0 * XYZ)).with_b0_threshold(10)


def test_a_posterior_is_not_shared_between_other_references():
    balanced, along_x = Protocol(*tables(100)), Protocol(*tables(100, XYZ[[0] * 6]))
    for other in (along_x, Protocol(*tables(0))):
        assert difference(balanced, other, 1, False) and signature(balanced, 1, False) != signature(other, 1, False)
    assert difference(balanced, Protocol(*tables(101, XYZ[::-1])), 1, False) is None


def test_the_weighting_of_references_is_neither_noise_nor_a_fault():
    protocol = Protocol(*tables(150))
    clean = 50 * np.exp(-protocol.b * (0.2 + 1.7 * protocol.bvecs[:, 0] ** 2))
    noise = np.random.default_rng(0).normal(size=(2, 20, 20, len(protocol)))
    scan = prepare(np.hypot(clean + noise[0], noise[1]), protocol, Settings(np.ones((20, 20))))
    assert [(f.code, f.severity) for f in scan.findings if f.repaired or f.severity == "warning"] == [
        ("reference_above_zero", "note")
    ]
    assert np.median(scan.sigma.values) == pytest.approx(1, abs=0.06)


def test_files_and_the_command_line(command, tmp_path):
    """A last volume without direction would be a trace image, were it not the only reference."""
    bvals, bvecs = (table[5:][::-1] for table in tables(100, 0 * XYZ))
    np.savetxt(tmp_path / "dwi.bval", bvals)
    np.savetxt(tmp_path / "dwi.bvec", bvecs.T)
    nib.save(nib.Nifti1Image(np.ones((2, 2, 2, 1)) * np.exp(-bvals / 1000), np.eye(4)), tmp_path / "dwi.nii")
    assert sbi_dmri.load_scan(tmp_path / "dwi.nii").protocol.is_b0.sum() == 1
    assert sbi_dmri.load_scan(tmp_path / "dwi.nii", b0_threshold=1000).protocol.is_b0.sum() == 31
    for source in (["--bval", tmp_path / "dwi.bval"], [tmp_path / "dwi.nii"]):
        described = json.loads(command("inspect", *source, "--json")[1])
        assert described["n_b0"] == 1 and "reference_above_zero" in [entry["code"] for entry in described["repairs"]]
        status, _, error = command("inspect", *source, "--b0-threshold", 70)
        assert status == 2 and "dwi.bval" in error and "no reference" in error


@pytest.mark.parametrize(("low", "threshold"), [(100, None), pytest.param(80, 80, marks=pytest.mark.slow)])
def test_intervals_cover(low, threshold):
    bvals, bvecs = tables(low)
    made = sbi_dmri.simulate(Protocol(np.r_[0, bvals], np.vstack([np.zeros(3), bvecs])), "noddi", 600)
    noise = np.random.default_rng(0).normal(size=(2, 600, len(bvals))) / 30
    signal = np.hypot(made.signal[:, 1:] + noise[0], noise[1])
    result = sbi_dmri.fit(signal, Protocol(bvals, bvecs), "noddi", b0_threshold=threshold, progress=False)
    assert np.mean(result.misfit > 1) < 0.03
    for name in ("ndi", "odi", "fwf"):
        truth = made.truth[name]
        covered = (result.map(name, "q05") <= truth) & (truth <= result.map(name, "q95"))
        assert covered.mean() > 0.9 - share_margin(0.9, 600)
