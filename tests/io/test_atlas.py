"""Atlases on other grids, and the names of their regions."""

import gzip

import nibabel as nib
import numpy as np
import pytest
from nibabel.processing import resample_from_to
from scipy.spatial.transform import Rotation

from sbi_dmri import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.io.gradients import Tables, write_protocol
from sbi_dmri.io.jobs import ScanFiles, read_inputs
from sbi_dmri.io.tables.labels import read_names

SHAPE, PROTOCOL = (32, 32, 24), Protocol.named("demo")
TURN = Rotation.from_rotvec([0.2, -0.1, 0.3]).as_matrix() * [2, 2, 2.5]
SCAN = nib.affines.from_matvec(TURN, -TURN @ [15.5, 15.5, 12])
LIA = np.array([[-1.0, 0, 0, 40], [0, 0, 1, -40], [0, -1, 0, 40], [0, 0, 0, 1]])  # as FreeSurfer conforms


def ball(affine, shape, radius, centre=(0, 0, 0)):
    return radius > np.linalg.norm(nib.affines.apply_affine(affine, np.indices(shape).T) - centre, axis=3).T


BRAIN = ball(SCAN, SHAPE, 18)
PARCELS = (ball(LIA, (80,) * 3, 18) * np.random.default_rng(0).integers(1000, 1020, (80,) * 3)).astype(np.int32)


def read(folder, atlas, name="atlas.mgz", slices=slice(None), mask=None, code=1):
    signal = 10 + 1000 * BRAIN[..., None] * np.exp(-PROTOCOL.bvals / 2000)
    image = nib.Nifti1Image(signal.astype(np.int16), SCAN).slicer[:, :, slices]
    image = nib.Nifti1Image(np.asarray(image.dataobj), image.affine if code else None)
    nib.save(image, folder / "dwi.nii")
    write_protocol(PROTOCOL, folder / "dwi")
    if atlas is not None:
        nib.save(atlas, folder / name)
    if mask is not None:
        nib.save(nib.Nifti1Image(mask.astype(np.uint8), SCAN), mask := folder / "mask.nii")
    inputs = read_inputs(ScanFiles([folder / "dwi.nii"], [Tables()], mask, labels=folder / name))
    return inputs, {finding.code: finding for finding in inputs.scan.findings}


def test_freesurfers_atlas_is_resampled_as_nibabel_does_it(tmp_path):
    (tmp_path / "aparc+aseg.tsv").write_text("index\tname\n1001\tbankssts\n")
    inputs, findings = read(tmp_path, atlas := nib.MGHImage(PARCELS, LIA), "aparc+aseg.mgz")
    expected = resample_from_to(atlas, (SHAPE, SCAN), order=0).get_fdata()
    assert np.mean((inputs.labels == expected)[expected > 0]) > 0.998  # but for ties
    assert list(findings) == ["atlas_resampled"] and inputs.names == {1001: "bankssts"}


def test_an_atlas_in_microns(tmp_path):
    atlas = nib.Nifti1Image(PARCELS, np.diag([1e3, 1e3, 1e3, 1]) @ LIA)
    atlas.header.set_xyzt_units("micron")
    assert (read(tmp_path, atlas, "atlas.nii")[0].labels == read(tmp_path, nib.MGHImage(PARCELS, LIA))[0].labels).all()


def test_small_regions_slabs_and_masks_are_sound(tmp_path):
    small = nib.MGHImage(ball(LIA, PARCELS.shape, 4).astype(np.uint8), LIA)
    assert list(read(tmp_path, small)[1]) == ["atlas_resampled"]
    assert list(read(tmp_path, small, slices=slice(12, 13))[1]) == ["atlas_resampled"]
    assert list(read(tmp_path, nib.MGHImage(PARCELS, LIA), mask=ball(SCAN, SHAPE, 4))[1]) == ["atlas_resampled"]


def test_regions_that_vanish_are_named(tmp_path):
    parcels = PARCELS.copy()
    parcels[40, 40, 38:43] = 1 + np.arange(5)
    inputs, findings = read(tmp_path, nib.MGHImage(parcels, LIA))
    lost = findings["atlas_regions_vanished"].figures["labels"]
    assert len(lost) >= 3 and set(lost) == set(range(1, 6)) - set(inputs.labels.ravel())


@pytest.mark.parametrize("mask", [None, BRAIN])
@pytest.mark.parametrize(("radius", "centre"), [(18, (24, 0, 0)), (4, (0, 24, 0))])
def test_an_atlas_in_view_but_beside_the_brain_is_refused(tmp_path, radius, centre, mask):
    with pytest.raises(InputError, match="barely overlaps"):
        read(tmp_path, nib.MGHImage(ball(LIA, PARCELS.shape, radius, centre).astype(np.uint8), LIA), mask=mask)


def test_doubtful_alignments_are_warned_of(tmp_path):
    shifted = nib.MGHImage(ball(LIA, PARCELS.shape, 18, (16, 0, 0)).astype(np.uint8), LIA)
    assert "under half" in read(tmp_path, shifted)[1]["atlas_alignment"].message
    template = nib.Nifti1Image(PARCELS, LIA)
    template.set_sform(LIA, "mni")
    assert "template" in read(tmp_path, template, "atlas.nii")[1]["atlas_alignment"].message


def test_unknown_orientations_and_damaged_files_are_refused(tmp_path):
    with pytest.raises(InputError, match="its orientation is unknown"):
        read(tmp_path, nib.Nifti1Image(PARCELS, None), "atlas.nii")
    with pytest.raises(InputError, match="scan's orientation is unknown"):
        read(tmp_path, nib.MGHImage(PARCELS, LIA), code=0)
    data = gzip.decompress((tmp_path / "atlas.mgz").read_bytes())
    for content, cause in (
        (data[:28] + bytes(2) + data[30:], "its orientation is unknown"),
        (data[:5000], "not a whole MGH"),
        (data[:20], "not a whole MGH"),
        (b"text" * 100, "not a whole MGH"),
    ):
        (tmp_path / "atlas.mgz").write_bytes(gzip.compress(content, 1))
        with pytest.raises(InputError, match=cause):
            read(tmp_path, None)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "index,name\n1.0,Noyau-caudé\n12.0,Œil\n",
        "name;index\nNoyau-caudé;1,0\nŒil;12,00\n",
        "1.000 Noyau-caudé\n12.000 Œil\n",
        "1.0e+00 Noyau-caudé\n1.2e+01 Œil\n",
        "#No. Label Name:  R G B A\n\n1   Noyau-caudé\t\t 70 130 180 0\n12\tŒil   245\t245 245 0  # eye\n",
    ],
)
def test_names_as_spreadsheets_and_freesurfer_write_them(tmp_path, text, encoding):
    (tmp_path / "names.txt").write_text(text, encoding)
    findings = []
    assert read_names(tmp_path / "names.txt", findings) == {1: "Noyau-caudé", 12: "Œil"}
    assert [finding.code for finding in findings] == ["names_code_page"] * (encoding == "cp1252")


@pytest.mark.parametrize("content", [b"1.5 a\n2 b", b"2 a\n1.000 b", b"1 a\n1.0 b", b"1 caf\xc3\xa9\n2 caf\xe9"])
def test_unclear_labels_and_mixed_encodings_are_refused(tmp_path, content):
    (tmp_path / "names.txt").write_bytes(content)
    with pytest.raises(InputError, match=r"names\.txt"):
        read_names(tmp_path / "names.txt")
