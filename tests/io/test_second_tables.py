"""Of the tables that pipelines leave around an image, the right one is used, in the right frame."""

import json
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from sbi_dmri import InputError, Protocol, load_scan
from sbi_dmri.io.companions import companions
from sbi_dmri.io.gradients.sources import Tables, located, preferring_rotated
from sbi_dmri.io.jobs import ScanFiles, read_inputs

CLEAN = Protocol.named("coelho_sde")
B, G = CLEAN.bvals, CLEAN.bvecs * (CLEAN.bvals > 0)[:, None]  # in the scanner's frame
DATA = np.random.default_rng(0).integers(100, 1000, (3, 4, 5, len(B))).astype(np.float32)
LPS, LAS, RAS = (np.diag([x, y, 2.0, 1]) for x, y in ((-2, -2), (-2, 2), (2, 2)))
ALONG_LPS, FSL_LPS, FSL_LAS = G * [-1, -1, 1], G * [1, -1, 1], G * [-1, 1, 1]
UNROTATED = Rotation.from_euler("z", 4, degrees=True).apply(FSL_LAS)
ACPC, T1W = (f"sub-1_space-{space}_desc-preproc_dwi" for space in ("ACPC", "T1w"))


def write(stem, affine=LAS, data=DATA, **tables):
    stem.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(data, affine), image := stem.with_suffix(".nii.gz"))
    for suffix, table in tables.items():
        np.savetxt(stem.with_suffix(f".{suffix}"), np.c_[table, B] if suffix == "b" else table.T)
    return image


def is_right(scan):
    ours = scan.protocol.bvecs @ scan._inner.to_scanner.T
    return np.allclose(np.abs((ours * G).sum(1))[B > 0], 1, atol=1e-5)


def codes(scan):
    return [finding.code for finding in scan._inner.findings]


@pytest.mark.parametrize(
    ("name", "description", "tables", "expected"),
    [
        (T1W, None, {"bvec": ALONG_LPS, "b": G}, ["tables_disagree"]),
        (ACPC, None, {"bvec": ALONG_LPS, "b": G}, []),
        (ACPC, None, {"bvec": FSL_LPS, "b": G}, []),  # mended by its owner
        (ACPC, None, {"bvec": ALONG_LPS}, []),
        (ACPC, None, {"b": G}, []),
        (ACPC, None, {"bvec": ALONG_LPS, "b": G[::-1]}, ["tables_disagree"]),
        (T1W, {"GeneratedBy": [{"Name": "qsiprep"}]}, {"bvec": ALONG_LPS}, []),
        (T1W, {"PipelineDescription": {"Name": "qsiprep"}}, {"bvec": ALONG_LPS}, []),
        (ACPC, {"GeneratedBy": [{"Name": "other"}, {"Name": "qsiprep"}]}, {"bvec": FSL_LPS}, []),
        (T1W, {"GeneratedBy": [{"Name": "dMRIPrep"}]}, {"bvec": FSL_LPS}, []),
        (T1W, None, {"bvec": FSL_LPS}, ["frame_uncertain"]),
        ("sub-1_dwi", {"GeneratedBy": [{"Name": "qsiprep"}]}, {"bvec": FSL_LPS}, []),
        ("dwi", None, {"bvec": FSL_LPS, "b": G}, []),
        ("dwi", None, {"bvec": FSL_LPS, "b": FSL_LPS}, ["tables_disagree"]),  # pasted, not converted
        ("dwi", None, {"bvec": G[:, [1, 0, 2]], "b": G}, ["tables_disagree"]),
    ],
)
def test_lps_images_get_their_true_directions(tmp_path, name, description, tables, expected):
    image = write(tmp_path / "sub-1/ses-1/dwi" / name, LPS, bval=B, **tables)
    if description:
        (tmp_path / "dataset_description.json").write_text(json.dumps(description))
    given = {name: image.parent / f"{image.name[:-7]}.{name}" for name in ("bval", "bvec") if "bvec" in tables}
    for scan in (load_scan(image), load_scan(image, **given)):
        assert is_right(scan) and codes(scan) == expected


def test_runs_of_qsiprep_under_one_table(tmp_path):
    images = [write(tmp_path / ACPC.replace("_s", f"_run-{run}_s"), LPS, bval=B, bvec=ALONG_LPS) for run in (1, 2)]
    write(tmp_path / "all", bval=np.tile(B, 2), bvec=np.tile(ALONG_LPS, (2, 1)))
    scan = load_scan(images, bval=tmp_path / "all.bval")
    np.testing.assert_allclose((scan.protocol.bvecs @ scan._inner.to_scanner.T)[len(B) :][B > 0], G[B > 0], atol=1e-6)


def test_a_damaged_second_table_is_a_warning(tmp_path):
    image = write(tmp_path / ACPC, LPS, bval=B, bvec=ALONG_LPS)
    (tmp_path / f"{ACPC}.b").write_text("0 0 0 0\n1 0")
    assert is_right(scan := load_scan(image)) and codes(scan) == ["tables_disagree"]


@pytest.mark.parametrize("name", ["eddy", "eddy.nii.gz"])
def test_rotated_vectors_come_first_and_passing_them_over_is_said(tmp_path, name):
    write(tmp_path / "raw/dwi", bval=B, bvec=UNROTATED)
    image, bval = write(tmp_path / "out/eddy"), tmp_path / "raw/dwi.bval"
    np.savetxt(rotated := tmp_path / f"out/{name}.eddy_rotated_bvecs", FSL_LAS.T)
    with pytest.raises(InputError, match="--bval"):
        load_scan(image)
    assert is_right(scan := load_scan(image, bval=bval)) and not codes(scan)
    write(tmp_path / "out/eddy", bval=B, bvec=UNROTATED)
    assert is_right(load_scan(image))
    scan = load_scan(image, bvec=tmp_path / "raw/dwi.bvec")
    assert not is_right(scan) and codes(scan) == ["rotated_bvecs_passed_over"]
    inherited = Tables(bval, tmp_path / "raw/dwi.bvec")
    assert located(preferring_rotated(inherited, image), image).bvec == rotated


@pytest.mark.parametrize("tables", [{"bvec": FSL_LAS}, {"b": G}])
def test_the_images_vectors_come_before_those_beside_the_b_values(tmp_path, tables):
    write(tmp_path / "raw", bval=B, bvec=UNROTATED)
    assert is_right(load_scan(write(tmp_path / "clean", **tables), bval=tmp_path / "raw.bval"))


def test_many_volumes_of_one_b_without_vectors_are_not_averages(tmp_path):
    image = write(tmp_path / "dwi", bval=B)
    with pytest.raises(InputError, match=r"30 volumes .* \.bvec is missing"):
        load_scan(image)
    assert not codes(load_scan(image, bshape=0))
    assert codes(load_scan(write(tmp_path / "few", data=DATA[..., :13], bval=np.r_[0, [1000] * 12]))) == [
        "bvecs_missing"
    ]


@pytest.mark.parametrize("count", [1, 2])
def test_many_averages_of_one_b_have_a_way_in_that_the_refusal_names(tmp_path, count):
    images = [write(tmp_path / f"run{run}", bval=B) for run in range(count)]
    with pytest.raises(InputError, match="--bvec none"):
        load_scan(images)
    np.savetxt(bval := tmp_path / "all.bval", np.tile(B, count))
    write(tmp_path / "run0", bvec=FSL_LAS, b=G)
    for scan in (load_scan(images, bvec="none"), load_scan(images, bval=bval, bvec="none")):
        assert scan.protocol.bvecs is None and not codes(scan)


def test_rotated_vectors_come_before_a_lone_b_table(tmp_path):
    image = write(tmp_path / "eddy", b=UNROTATED * [-1, 1, 1])
    np.savetxt(tmp_path / "eddy.eddy_rotated_bvecs", np.where(B > 0, FSL_LAS.T, np.nan))
    assert is_right(scan := load_scan(image)) and not codes(scan)
    assert codes(load_scan(image, grad=tmp_path / "eddy.b")) == ["rotated_bvecs_passed_over"]


def test_volumes_may_be_removed_after_eddy(tmp_path):
    image = write(tmp_path / "eddy", bval=B, bvec=FSL_LAS)
    np.savetxt(tmp_path / "eddy.eddy_rotated_bvecs", np.r_[FSL_LAS, FSL_LAS[-2:]].T)
    assert is_right(scan := load_scan(image)) and "is not used" in scan.inferred[0]


@pytest.mark.parametrize("quote", ["", '"'])
def test_eddys_record_may_hold_paths_with_spaces(tmp_path, quote):
    image, mask = write(tmp_path / "eddy"), write(tmp_path / "b0 - brain")
    mask_option, out_option = (f"{quote}/My Study/{name}{quote}" for name in ("b0 - brain", "eddy"))
    (tmp_path / "eddy.eddy_command_txt").write_text(f"eddy --mask={mask_option} -v --out={out_option} \r\n")
    assert mask in companions(image)


@pytest.mark.parametrize(
    ("dataset", "above", "name", "bvecs", "expected"),
    [
        ("qsiprep_and_others/ours", None, T1W, FSL_LPS, ["frame_uncertain"]),
        ("qsiprep_rival", None, T1W, FSL_LPS, ["frame_uncertain"]),
        ("study/ours", "qsiprep", T1W, FSL_LPS, ["frame_uncertain"]),
        ("raw/derivatives", "HeuDiConv", ACPC, ALONG_LPS, []),
        ("qsiprep-0.16.1", None, T1W, ALONG_LPS, []),
        ("qsiprep", None, T1W.replace("T1w", "MNI152NLin2009cAsym"), ALONG_LPS, []),
    ],
)
def test_only_an_images_own_dataset_says_who_wrote_it(tmp_path, dataset, above, name, bvecs, expected):
    image = write(tmp_path / dataset / "sub-1/dwi" / name, LPS, bval=B, bvec=bvecs)
    if above:
        (image.parents[3] / "dataset_description.json").write_text(json.dumps({"GeneratedBy": [{"Name": above}]}))
    assert is_right(scan := load_scan(image)) and codes(scan) == expected


@pytest.mark.parametrize(("affine", "expected"), [(LAS, []), (RAS, ["frame_uncertain"])])
def test_a_reoriented_image_of_qsiprep_is_read_by_fsls_rule(tmp_path, affine, expected):
    image = write(tmp_path / "sub-1/dwi" / ACPC, affine, bval=B, bvec=FSL_LAS)
    (tmp_path / "dataset_description.json").write_text(json.dumps({"GeneratedBy": [{"Name": "qsiprep"}]}))
    assert is_right(scan := load_scan(image)) and codes(scan) == expected


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_caminos_header_says_that_the_frame_is_not_the_scanners(tmp_path, newline):
    image, scheme = write(tmp_path / "dwi", RAS), tmp_path / "dwi.scheme"
    np.savetxt(scheme, np.c_[FSL_LAS, B], header="# from fsl2scheme\nVERSION: BVECTOR", comments="")
    scheme.write_text(scheme.read_text(), newline=newline)
    assert load_scan(image, grad=scheme)._inner.to_scanner is None
    write(tmp_path / "dwi", RAS, bvec=FSL_LAS)
    assert is_right(load_scan(image, grad=scheme))


@pytest.mark.parametrize("given", [["real"], ["imag"], ["real", "imag"], ["imag", "real"]])
def test_real_and_imaginary_parts_give_the_magnitude(tmp_path, given):
    signal = DATA * np.exp(1j * np.random.default_rng(1).uniform(0, 7, DATA.shape))
    files = {part: write(tmp_path / f"sub-1_part-{part}_dwi", data=getattr(signal, part)) for part in ("real", "imag")}
    write(tmp_path / "sub-1_dwi", bval=B, bvec=FSL_LAS).unlink()
    np.testing.assert_allclose(load_scan([files[part] for part in given]).signal, DATA, rtol=1e-5)
    assert files["imag"] in companions(files["real"])
    files["real"].unlink()
    with pytest.raises(InputError, match="part-real"):
        load_scan(files["imag"])


def test_a_mask_is_used_unasked_only_if_it_is_certain_and_fits(tmp_path):
    def inputs(image):
        return read_inputs(ScanFiles([image], [Tables()]))

    inside = (DATA[..., 0] > 500).astype(np.uint8)
    write(tmp_path / "nodif_brain_mask", data=inside)
    assert inputs(write(tmp_path / "other", bval=B, bvec=G)).images["mask"] is None
    np.testing.assert_array_equal(inputs(image := write(tmp_path / "data", bval=B, bvec=G)).images["mask"], inside)
    write(tmp_path / "nodif_brain_mask", data=inside[1:])
    assert inputs(image).images["mask"] is None and inputs(image).scan.findings[0].code == "mask_passed_over"


@pytest.mark.skipif(not shutil.which("mrconvert"), reason="MRtrix3 is not installed")
@pytest.mark.parametrize("strides", ["1,2,3,4", "-2,3,4,1"])
@pytest.mark.parametrize("shares", [1, 2, 5])
def test_mih_with_one_or_several_data_files(tmp_path, strides, shares):
    write(tmp_path / "dwi", bval=B, bvec=FSL_LAS)
    command = ["mrconvert", "-quiet", "dwi.nii.gz", "-fslgrad", "dwi.bvec", "dwi.bval", "-strides", strides]
    for name in ("a.mif", "a.mih"):
        subprocess.run([*command, name], cwd=tmp_path, check=True)
    header, data = tmp_path / "a.mih", tmp_path / "a.dat"
    if shares > 1:
        for index, share in enumerate(np.split(np.fromfile(data, np.uint8), shares)):
            (tmp_path / f"{index}.dat").write_bytes(b"head" + share.tobytes())
        entries = "\n".join(f"file: {index}.dat 4" for index in range(shares))
        header.write_text(header.read_text().replace("file: a.dat", entries))
        data = tmp_path / "1.dat"
    np.testing.assert_array_equal((scan := load_scan(header)).signal, load_scan(tmp_path / "a.mif").signal)
    assert is_right(scan) and data in companions(header)
    data.unlink()
    with pytest.raises(InputError, match=data.name):
        load_scan(header)
