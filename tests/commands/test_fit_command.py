import json
import shutil
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from sbi_dmri import Protocol, fit, simulate
from sbi_dmri.io.gradients import write_protocol
from sbi_dmri.simulators.catalogue import MODELS, built_in
from tests.shortcuts import cut_training_short

STATISTICS = "map median std q05 q25 q75 q95 uncertainty ambiguity information degenerate stable"
AFFINE = nib.affines.from_matvec(Rotation.random(rng=0).as_matrix() * [-2, 2, 2.5], [10, -20, 5])
CROP = np.s_[20:30, 10:20]
SHIPPED = ("--model", "standard")
TRAINED = ("--train-steps", 4, "--no-report")


def save(path, data, affine=AFFINE):
    image = nib.Nifti1Image(np.asarray(data, np.float32), None)
    image.set_qform(affine, 1)
    image.set_sform(affine, 4)
    nib.save(image, path)
    return path


def load(path):
    return nib.load(path).get_fdata()


@pytest.fixture(scope="module")
def phantom():
    return simulate(Protocol.named("demo"), "standard", snr=50, phantom=True)


@pytest.fixture
def dwi(phantom, tmp_path):
    write_protocol(phantom.protocol, tmp_path / "dwi")
    return save(tmp_path / "dwi.nii.gz", 500 * phantom.signal)


@pytest.fixture
def crop(phantom, tmp_path):
    """A small image of tissue alone, for tests that need no anatomy."""
    write_protocol(phantom.protocol, tmp_path / "crop")
    return save(tmp_path / "crop.nii.gz", 500 * phantom.signal[CROP])


@pytest.fixture
def token_training(monkeypatch):
    cut_training_short(monkeypatch)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "maps [é] 1"


def test_every_output_is_written_on_the_scans_grid(command, dwi, out, phantom):
    assert command("fit", dwi, *SHIPPED, "--out", out, "--samples", 3, "--save-summaries", "--no-report")[0] == 0
    names = ["f", "D_a", "D_e_par", "D_e_perp", "f_w", "p2"]
    expected = [
        *names,
        *(f"posterior/{n}_{s}" for n in names for s in STATISTICS.split()),
        "qc/sigma",
        "qc/misfit",
        "qc/misfit_score",
        "qc/status",
    ]
    status = load(out / "qc/status.nii.gz")
    for name in [*expected, *(f"samples/{n}" for n in names), "summaries/l2_shell1"]:
        image = nib.load(out / f"{name}.nii.gz")
        assert image.shape == (56, 68, 1, 3)[: 4 if name.startswith("samples") else 3]
        assert (image.header["qform_code"], image.header["sform_code"]) == (1, 4)
        np.testing.assert_allclose([image.get_qform(), image.get_sform()], [AFFINE] * 2, atol=1e-4)
        assert not image.get_fdata()[status == 0].any() and np.isfinite(image.get_fdata()).all()
    inside = (status == 1) & phantom.mask
    assert np.median(load(out / "qc/sigma.nii.gz")[inside]) == pytest.approx(10, rel=0.05)
    for name in ("f_w", "p2", "f"):
        assert np.corrcoef(load(out / f"{name}.nii.gz")[inside], phantom.truth[name][inside])[0, 1] > 0.7
    record = json.loads((out / "run.json").read_text())
    assert record["units"]["D_a"] == "µm²/ms" and record["warnings"] == [] and len(record["checkpoint"]["sha256"]) == 64
    assert {"inputs", "protocol", "prior", "versions", "seed"} <= set(record)


def test_samples_on_disk_are_those_of_the_result(command, crop, out, phantom, monkeypatch):
    monkeypatch.setattr("sbi_dmri.inference.maps._DRAWS_AT_ONCE", 250)  # two draws at a time
    command("fit", crop, *SHIPPED, "--out", out, "--samples", 5, "--seed", 4, "--no-report")
    expected = fit(500 * phantom.signal[CROP], phantom.protocol, "standard").samples(5, seed=4)["D_a"]
    np.testing.assert_allclose(load(out / "samples/D_a.nii.gz"), expected, atol=1e-3)
    assert np.unique(expected[5, 5]).size == 5


def test_several_images_are_one_acquisition(command, dwi, out, phantom, tmp_path):
    thirds = np.arange(141).reshape(-1, 3).T
    for index, volumes in enumerate(thirds):
        write_protocol(phantom.protocol.take(volumes), tmp_path / f"run{index}")
        save(tmp_path / f"run{index}.nii", 500 * phantom.signal[..., volumes])
    runs = [tmp_path / f"run{i}.nii" for i in range(3)]
    rest = (*SHIPPED, "--no-report", "--maps", "mean", "--out")
    assert command("fit", dwi, *rest, out / "whole")[0] == command("fit", *runs, *rest, out / "parts")[0] == 0
    np.testing.assert_allclose(load(out / "whole/f.nii.gz"), load(out / "parts/f.nii.gz"), atol=1e-3)
    save(runs[1], 800 * phantom.signal[..., thirds[1]])
    assert "run1.nii is divided by 1.6" in command("fit", *runs, *rest, out / "scaled")[2]
    assert np.abs(load(out / "whole/f.nii.gz") - load(out / "scaled/f.nii.gz")).mean() < 2e-3


@pytest.mark.parametrize("model", MODELS)
def test_every_model_is_simulated_trained_and_fitted(command, tmp_path, out, model, token_training):
    scan = tmp_path / "scan"
    protocol = "multi_delta" if built_in(model).needs_timing else "cusp65"
    protocol = "multi_te" if built_in(model).needs_te else protocol
    assert command("simulate", "--model", model, "--protocol", protocol, "-n", 30, "--out", scan)[0] == 0
    status, _, messages = command(
        "fit", scan / "dwi.nii.gz", "--model", model, "--out", out, "--maps", "mean", *TRAINED
    )
    assert status == 0 and "one is trained now" in messages
    for name in json.loads((out / "run.json").read_text())["units"]:
        assert np.nan_to_num(load(out / f"{name}.nii.gz")).any() or name.endswith(("_2", "_3"))
        assert (scan / f"truth/{name}.nii.gz").is_file()


def test_prior_and_ventricles(command, tmp_path, out, token_training):
    protocol = Protocol.named("coelho_sde")
    write_protocol(protocol, tmp_path / "dwi")
    water = simulate(protocol, "standard", 50, snr=100, prior={"f_w": 1}, free_water_diffusivity=2).signal
    dwi = save(tmp_path / "dwi.nii", water[:, None, None])
    ventricles = save(tmp_path / "v.nii", np.ones((50, 1, 1)))
    changes = ("--prior", "D_a=1.5,1.8", "--prior", "D_e_perp=0.4", "--ventricles", ventricles)
    assert command("fit", dwi, "--model", "standard", "--out", out, *changes, *TRAINED)[0] == 0
    record = json.loads((out / "run.json").read_text())
    assert record["free_water_diffusivity"] == pytest.approx(2, abs=0.02)
    assert record["prior"]["D_e_par"]["high"] == pytest.approx(2, abs=0.02)
    assert record["prior"]["D_e_perp"] == {"value": 0.4} and not (out / "D_e_perp.nii.gz").exists()
    assert 1.5 <= load(out / "posterior/D_a_q05.nii.gz").min() < load(out / "posterior/D_a_q95.nii.gz").max() <= 1.8


def test_one_shell_is_warned_of_by_parameter(command, tmp_path, out, token_training):
    from dipy.data import get_fnames

    dwi, bval, bvec = get_fnames(name="small_64D")
    status, _, messages = command(
        "fit", dwi, "--bval", bval, "--bvec", bvec, "--model", "standard", "--out", out, *TRAINED
    )
    findings = json.loads((out / "run.json").read_text())["findings"]
    (warning,) = (finding["message"] for finding in findings if finding["code"] == "protocol_unsuited")
    assert status == 0 and f"WARNING: {warning}" in messages
    assert "1 shell" in warning and "f, D_a, D_e_par, D_e_perp, f_w" in warning
    assert load(out / "qc/status.nii.gz").all()


def test_bad_input_is_refused_with_its_cause(refused, dwi, out, tmp_path):
    fit = ("fit", dwi, "--out", out, "--model")
    (tmp_path / "short.bval").write_text("0 1000 1000")
    (tmp_path / "short.bvec").write_text("0 1 0\n0 0 1\n0 0 0")
    short = ("--bval", tmp_path / "short.bval")
    assert "short.bval has 3 b-values, but" in refused(*fit, "standard", *short)
    assert "dwi.bvec is a table of 3×141" in refused(*fit, "standard", *short, "--bvec", tmp_path / "dwi.bvec")
    assert "small.nii is on another grid" in refused(
        *fit, "standard", "--mask", save(tmp_path / "small.nii", np.ones((5, 5, 1)))
    )
    moved = save(tmp_path / "moved.nii", np.ones((56, 68, 1)), np.eye(4))
    assert "moved.nii is on another grid" in refused(*fit, "standard", "--mask", moved)
    assert "--small-delta" in refused(*fit, "sandi")
    assert "Choose from standard" in refused(*fit, "standart")
    assert "not numeric" in refused(*fit, "standard", "--prior", "f=low")
    assert "already exists" in refused("fit", dwi, "--out", tmp_path, "--model", "standard")
    dwi.write_bytes(dwi.read_bytes()[:5000])
    assert "dwi.nii.gz: it is not a whole NIfTI" in refused(*fit, "standard")
    assert not out.exists()


def test_a_checkpoint_serves_its_own_protocol_alone(command, refused, crop, out, token_training):
    assert command("fit", crop, "--model", "standard", *TRAINED, "--out", out / "first")[0] == 0
    trained = json.loads((out / "first/run.json").read_text())["checkpoint"]
    again = ("fit", crop, "--checkpoint", trained["path"], "--no-report", "--out", out / "again")
    assert "another protocol" in refused(*again, "--bshape", 1)
    assert command(*again)[0] == 0
    assert json.loads((out / "again/run.json").read_text())["checkpoint"]["sha256"] == trained["sha256"]
    np.testing.assert_allclose(load(out / "again/f.nii.gz"), load(out / "first/f.nii.gz"), atol=1e-5)


def test_fit_does_not_overwrite_the_simulation_that_it_reads(command, refused, out):
    command("simulate", "--model", "standard", "--protocol", "demo", "-n", 3, "--out", out)
    assert "written by `simulate`" in refused("fit", out / "dwi.nii.gz", *SHIPPED, "--out", out, "--overwrite")


def test_runs_that_share_a_table_keep_their_own_timings(command, tmp_path):
    (tmp_path / "all.bval").write_text("0 1000 0 1000")
    for name, big_delta in (("a", "12"), ("b", "40")):
        save(tmp_path / f"{name}.nii", np.array([[[[1, 0.5]]]]))
        (tmp_path / f"{name}.big_delta").write_text(big_delta)
    found = json.loads(
        command("inspect", tmp_path / "a.nii", tmp_path / "b.nii", "--bval", tmp_path / "all.bval", "--json")[1]
    )
    assert [shell["big_delta"] for shell in found["shells"]] == [12, 40]


def test_high_shells_do_not_suit_dti_and_can_be_left_out(command, dwi):
    whole, low = (json.loads(command("inspect", dwi, "--json", *more)[1]) for more in ((), ("--max-b", 1000)))
    assert "md" in whole["models"]["dti"]["affected"] and not low["models"]["dti"]["affected"]
    assert low["n_volumes"] == 41


def test_a_failing_report_does_not_cost_the_maps(command, crop, out, monkeypatch):
    monkeypatch.setattr("sbi_dmri.report.fit_page.methods", None)
    assert command("fit", crop, *SHIPPED, "--out", out)[0] == 0
    record = json.loads((out / "run.json").read_text("utf-8"))
    assert (out / "f.nii.gz").is_file() and "report could not be made" in record["warnings"][-1]
    assert record["findings"][-1]["code"] == "report_failed"


def test_inspect(command, dwi):
    found = json.loads(command("inspect", dwi, "--json")[1])
    assert (found["n_volumes"], found["n_b0"]) == (141, 6)
    assert found["shells"][-1] == {"b": 2000, "n": 30, "bshape": -0.5}
    assert found["noise"]["sigma"] == pytest.approx(10, rel=0.05)
    assert found["models"]["standard"]["usable"] and not found["models"]["sandi"]["usable"]
    assert "timings δ and Δ are missing" in command("inspect", "--bval", dwi.with_name("dwi.bval"))[1]


def test_inspect_does_not_load_torch(dwi):
    script = "import sys; from sbi_dmri.cli.main import main; sys.exit(main(sys.argv[1:]) or 'torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script, "inspect", dwi], capture_output=True).returncode == 0


def test_a_fit_and_its_report_do_not_import_what_only_a_study_needs():
    script = "import sys, sbi_dmri.workflows.fit, sbi_dmri.report.fit_page; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not {"pandas", "formulaic", "scipy.stats"} & set(modules)


def test_a_shape_file_that_was_not_given_is_pointed_out(command, dwi):
    shutil.move(dwi.with_name("dwi.bshape"), dwi.with_name("bshape.txt"))
    assert "give it as --bshape" in command("inspect", dwi)[1]


def test_demo(command, out, monkeypatch):
    monkeypatch.setattr("sbi_dmri.report.fit_page._examples", lambda _: [])  # slow pictures, which other tests see
    monkeypatch.setattr("sbi_dmri.report.fit_page._slice_figures", lambda *_: {})
    status, _, messages = command("demo", "--out", out)
    assert status == 0 and "holds the truth" in messages
    assert all((out / name).is_file() for name in ("overview.png", "report.html", "f.nii.gz", "phantom/truth/f.nii.gz"))
