"""Every way of storing a scan gives the same one."""

import gzip
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from sbi_dmri import InputError, Protocol, load_scan
from sbi_dmri.io.gradients import write_protocol
from sbi_dmri.io.images.maps import write_image
from sbi_dmri.io.images.opening import read_all, read_mask

PROTOCOL = Protocol.named("coelho_sde").take([0, 1, *range(5, 23)])
AFFINE = nib.affines.from_matvec(Rotation.from_rotvec([0.2, -0.1, 0.3]).as_matrix() * [2, 2.5, 3], [10, -20, 5])
DATA = np.random.default_rng(0).integers(100, 1000, (3, 4, 5, 20)).astype(np.float32)
needs_mrtrix = pytest.mark.skipif(not shutil.which("mrconvert"), reason="MRtrix3 is not installed")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scans [é] 1")
    write_protocol(PROTOCOL, folder / "dwi")
    return folder


def save(path, data, kind=nib.Nifti1Image, dtype=np.float32, affine=AFFINE):
    nib.save(kind(np.asarray(data, float), affine, dtype=dtype), path)
    return path


@given(
    st.sampled_from([nib.Nifti1Image, nib.Nifti2Image]),
    st.sampled_from(["u1", "i2", ">i2", "u2", "f4", "f8"]),
    st.sampled_from(["dwi.nii", "dwi.nii.gz"]),
    st.sampled_from([np.s_[:], np.s_[:, :, :1], np.s_[:1, :1, :1], np.s_[..., None], np.s_[:, :, :, None]]),
)
def test_nifti_is_read_as_nibabel_reads_it(folder, kind, dtype, name, part):
    file = save(folder / name, DATA[part] / 7, kind, np.dtype(dtype))
    scan = load_scan(file)
    np.testing.assert_allclose(scan.signal, nib.load(file).get_fdata().reshape(scan.signal.shape), rtol=1e-6)
    mask = scan.signal[..., 0] >= np.median(scan.signal[..., 0])
    np.testing.assert_array_equal(scan._inner.series.gather(mask), scan.signal[mask])


@needs_mrtrix
@settings(max_examples=15)
@given(
    st.permutations([1, 2, 3, 4]),
    st.lists(st.sampled_from([1, -1]), min_size=4, max_size=4),
    st.sampled_from(["float32", "float64be", "int16", "uint16be"]),
    st.sampled_from(["a.mif", "a.mif.gz"]),
)
def test_mif_with_any_strides_is_the_scan_that_mrconvert_was_given(folder, order, signs, dtype, name):
    nifti = load_scan(save(folder / "dwi.nii", DATA))
    strides = ",".join(map(str, np.multiply(order, signs)))
    options = ["-strides", strides, "-datatype", dtype, "-scaling", "50,0.5", "-fslgrad", "dwi.bvec", "dwi.bval"]
    subprocess.run(["mrconvert", "-quiet", "-force", "dwi.nii", name, *options], cwd=folder, check=True)
    scan = load_scan(folder / name)
    turn = nifti._inner.grid.reorientation(scan._inner.grid, name)
    np.testing.assert_array_equal(nib.orientations.apply_orientation(scan.signal, turn), DATA)
    ours, theirs = (own._inner.to_scanner @ own.protocol.btensors @ own._inner.to_scanner.T for own in (scan, nifti))
    np.testing.assert_allclose(ours, theirs, atol=0.05)

    save(folder / "mask.nii", DATA[..., 0] > 500)
    command = ["mrconvert", "-quiet", "-force", "mask.nii", "mask.mif", "-datatype", "bit", "-strides", "-3,1,-2"]
    subprocess.run(command, cwd=folder, check=True)
    np.testing.assert_array_equal(read_mask(folder / "mask.mif", scan._inner.grid), scan.signal[..., 0] > 500)
    write_image(folder / "map.nii.gz", scan.signal[..., 1], scan._inner.grid)
    difference = (
        "mrconvert -quiet dwi.nii -coord 3 1 -axes 0,1,2 - | mrcalc -quiet - map.nii.gz -sub -abs - | mrstats -"
    )
    stats = subprocess.run(f"{difference} -output max", shell=True, cwd=folder, check=True, capture_output=True)
    assert float(stats.stdout) == 0


def test_the_real_mif(shared):
    scan = load_scan(shared / "mrtrix_crop/dwi.mif")
    assert [round(shell.bval) for shell in scan.protocol.shells] == [700, 1200, 2800]
    assert 0 < read_mask(shared / "mrtrix_crop/mask.mif", scan._inner.grid).mean() < 1


MIF = b"mrtrix image\ndim: 2,2,1,3\nvox: 2,2,2,1\nlayout: +1,+2,+3,+0\ndatatype: Int16LE\nfile: . 100\nEND\n"


@settings(max_examples=150)
@given(st.sampled_from(["x.nii", "x.nii.gz", "x.mif", "x.mif.gz", "x.npy"]), st.integers(0, 351), st.data())
def test_a_damaged_header_gives_an_image_or_a_message(folder, name, place, data):
    np.save(folder / "x.npy", DATA[0, 0])
    whole = {
        "nii": nib.Nifti1Image(DATA, AFFINE).to_bytes(),
        "mif": MIF.ljust(124),
        "npy": (folder / "x.npy").read_bytes(),
    }
    content = bytearray(whole[name[2:5]])
    place %= 352 if "nii" in name else 100
    content[place : place + 2] = data.draw(st.binary(min_size=2, max_size=2) | st.sampled_from([b"99", b"-1", b",,"]))
    (folder / name).write_bytes(gzip.compress(content) if name.endswith("gz") else content)
    try:
        assert read_all(folder / name)[0].ndim == 4
    except InputError as error:
        assert name in str(error)


@pytest.mark.parametrize(("dim", "cause"), [(30_000, "limits are"), (900, "cannot hold")])
def test_absurd_sizes_are_refused_from_the_header(folder, dim, cause):
    header = nib.Nifti1Image(DATA, AFFINE).header
    header.set_data_shape((dim, dim, dim, 20))
    (folder / "dwi.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(1000)))
    with pytest.raises(InputError, match=cause):
        load_scan(folder / "dwi.nii.gz")


def test_a_flipped_bit_in_a_compressed_image_is_noticed(folder):
    content = bytearray(gzip.compress(nib.Nifti1Image(DATA, AFFINE).to_bytes(), compresslevel=0))
    content[-500] ^= 1
    (folder / "dwi.nii.gz").write_bytes(content)
    with pytest.raises(InputError, match="not a whole"):
        load_scan(folder / "dwi.nii.gz")


def test_masks_may_be_floats_repeated_or_in_another_axis_order(folder):
    grid, inside = load_scan(save(folder / "dwi.nii", DATA))._inner.grid, DATA[..., 0] > 500
    image = nib.Nifti1Image(np.where(inside, 0.7, np.nan)[..., None].repeat(3, 3), AFFINE)
    nib.save(image.as_reoriented([[2, -1], [0, 1], [1, -1]]), folder / "mask.nii")
    np.testing.assert_array_equal(read_mask(folder / "mask.nii", grid), inside)
    with pytest.raises(InputError, match="volumes that differ"):
        read_mask(save(folder / "mask.nii", DATA > 500), grid)


@pytest.mark.parametrize("transposed", [False, True])
def test_tables_of_voxels(folder, transposed):
    voxels = DATA[0].reshape(-1, 20)[:7]
    np.save(folder / "dwi.npy", voxels.T if transposed else voxels)
    np.savetxt(folder / "dwi.csv", voxels.T if transposed else voxels, delimiter=",", header="signal")
    for name in ("dwi.npy", "dwi.csv"):
        np.testing.assert_array_equal(load_scan(folder / name).signal[:, 0, 0], voxels)


def test_a_square_table_and_a_pickle_are_refused(folder):
    for content, cause in ((DATA[0].reshape(20, 20), "either could be"), (np.array([{}], object), "dwi.npy")):
        np.save(folder / "dwi.npy", content)
        with pytest.raises(InputError, match=cause):
            load_scan(folder / "dwi.npy")


@pytest.mark.parametrize("missing", ["#N/A", "#DIV/0!"])
def test_no_row_of_a_table_of_voxels_is_lost_or_gained(folder, missing):
    rows = [",".join(map(str, row)) for row in DATA[0, 0]]
    (folder / "dwi.csv").write_text("\n".join(["NA" + rows[0][5:], missing + rows[1][5:], *rows[2:]]))
    assert np.isnan(load_scan(folder / "dwi.csv").signal[:, 0, 0, 0]).tolist() == [True, True, False, False, False]
    (folder / "dwi.csv").write_text("\n".join([",".join(map(str, range(20))), *rows]))
    with pytest.raises(InputError, match="Remove that heading"):
        load_scan(folder / "dwi.csv")
