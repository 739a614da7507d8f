"""Every way of writing a protocol down gives the same one."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import loadmat, savemat
from scipy.spatial.transform import Rotation

from sbi_dmri import InputError, Protocol
from sbi_dmri.io.gradients import Tables, read_protocol

CLEAN = Protocol.named("coelho_sde")
B, G = CLEAN.bvals, CLEAN.bvecs * (CLEAN.bvals > 0)[:, None]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("schemes")


def fsl(folder, bvals, bvecs, notes=None, **more):
    np.savetxt(folder / "a.bval", bvals)
    np.savetxt(folder / "a.bvec", bvecs)
    return read_protocol(Tables(bval=folder / "a.bval", **more), notes)


def grad(folder, table, notes=None):
    np.savetxt(folder / "grad.txt", table)
    return read_protocol(Tables(grad=folder / "grad.txt"), notes)


@given(st.sampled_from([1, 1e-3, 1e6]), st.sampled_from([0, 0.5, 1]), st.sampled_from([1, 0.3, 100]), st.booleans())
def test_units_of_b_and_lengths_of_vectors_are_inferred_and_noted(folder, unit, power, length, nan):
    notes, bvecs = [], G * length * B[:, None] ** power
    found = fsl(folder, B * unit, np.where(nan & (B == 0)[:, None], np.nan, bvecs), notes)
    np.testing.assert_allclose(found.btensors, CLEAN.btensors, atol=1e-6)
    assert len(notes) == (unit != 1) + ((power, length) != (0, 1))


def test_lengths_that_could_encode_b_are_refused_except_in_mrtrixs_format(folder):
    bvecs, nominal = G * np.sqrt(B / 2000)[:, None], np.where(B > 0, 2000, 0)
    with pytest.raises(InputError, match="ambiguous"):
        fsl(folder, nominal, bvecs)
    np.testing.assert_allclose(grad(folder, np.column_stack([bvecs, nominal])).bvals, B)


@given(
    st.integers(0, 1000),
    st.sampled_from([[0, 1, 2, 4, 5, 8], [0, 4, 8, 1, 2, 5], list(range(9))]),
    st.sampled_from([1, 2]),
    st.booleans(),
)
def test_b_matrices_in_any_order(folder, seed, places, factor, transposed):
    turn = Rotation.random(rng=seed).as_matrix()
    tensors = turn @ Protocol.named("demo").btensors @ turn.T
    table = (tensors * np.where(np.eye(3), 1, factor if len(places) == 6 else 1)).reshape(-1, 9)[:, places]
    np.testing.assert_allclose(grad(folder, table.T if transposed else table).btensors, tensors, atol=0.01)


def test_b_matrices_that_could_be_two_things_are_refused(folder):
    with pytest.raises(InputError, match="could be"):
        grad(folder, [[0] * 6, [1000, 1000, 1000, 200, 200, 200]])


@pytest.mark.parametrize(
    "fields",
    [
        {"SmallDelta": 12.9, "BigDelta": 21.8},
        {"DiffusionGradientDuration": 0.0129, "DiffusionGradientSeparation": [0.0218] * len(B)},
        {"DiffGradientDuration": [12.9], "DiffGradientSeparation": "21.8", "BigDelta": 0.0218},
    ],
)
def test_sidecars_give_timings_unless_options_do(tmp_path, fields):
    (tmp_path / "a.json").write_text(json.dumps(fields | {"EchoTime": 0.057}), "utf-8-sig")
    notes = []
    shell = fsl(tmp_path, B, G, notes).shells[0]
    assert (shell.small_delta, shell.big_delta, shell.te) == (12.9, 21.8, 57) and len(notes) == 3
    assert fsl(tmp_path, B, G, big_delta="0.04").shells[0].big_delta == 40


# An alphabet of its own spares Hypothesis the seconds that it takes to index all of Unicode.
json_scalars = st.none() | st.booleans() | st.floats() | st.integers() | st.text('019.,-e n/a"é\0', max_size=4)
json_values = st.recursive(json_scalars, st.lists)


@given(
    st.dictionaries(st.sampled_from(["EchoTime", "BigDelta", "SmallDelta", "small_delta"]), json_values) | json_values
)
def test_any_sidecar_gives_a_protocol_or_a_message(folder, content):
    (folder / "b.json").write_text(json.dumps(content))
    try:
        assert len(fsl(folder, B, G, sidecars=(folder / "b.json",))) == len(B)
    except InputError as error:
        assert str(folder) in str(error)


@given(st.integers(1, 10), st.integers(1, 10), st.integers(0, 1000), st.sampled_from([1, 1e3, 1e9, np.nan]))
def test_any_table_gives_a_protocol_or_a_message(folder, rows, columns, seed, scale):
    table = np.random.default_rng(seed).choice([0, 0.03, 1, -1, scale], (rows, columns))
    try:
        assert np.isfinite(grad(folder, table).btensors).all()
    except InputError as error:
        assert "grad.txt" in str(error)


@given(st.integers(0, 600), st.binary(min_size=1, max_size=8))
def test_a_damaged_xps_gives_a_protocol_or_a_message(folder, place, damage):
    file = folder / "xps.mat"
    savemat(
        file, {"xps": {"bt": 1e6 * CLEAN.btensors.reshape(-1, 9)[:, [0, 4, 8, 1, 2, 5]] * np.sqrt([1] * 3 + [2] * 3)}}
    )
    np.testing.assert_allclose(read_protocol(Tables(grad=file)).btensors, CLEAN.btensors, atol=0.01)
    file.write_bytes(file.read_bytes()[:place] + damage)
    with pytest.raises(InputError, match=r"xps\.mat"):
        read_protocol(Tables(grad=file))


def test_references_at_b_60_and_jitter_keep_the_shells(folder):
    jitter = np.random.default_rng(0).uniform(0.97, 1.03, len(B))
    found = fsl(folder, np.where(B > 0, B, 60) * jitter, G)
    assert (found.is_b0.sum(), [len(shell) for shell in found.shells]) == (5, [30, 30])


def test_a_three_by_three_table_by_rows(folder):
    rows = [[0, 0, 0], [0.6, 0.8, 0], [0, 0.6, 0.8]]
    np.testing.assert_allclose(fsl(folder, [0, 1000, 1000], rows).bvecs[1:], rows[1:])


def test_real_one_file_tables(shared):
    def read(name):
        return read_protocol(Tables(grad=shared / name))

    camino = read("gradient_tables/dmipy/schemefile_hcp_wu_minn.scheme1")
    assert [shell.bval for shell in camino.shells] == pytest.approx([1000, 2000, 3000], rel=0.002)
    assert (camino.shells[0].small_delta, camino.shells[0].big_delta) == (10.6, 43.1)
    assert [round(shell.bval) for shell in read("gradient_tables/dipy/gtab_3shell.txt").shells] == [1000, 2000, 3500]
    assert len(read("gradient_tables/dipy/dsi515_b_table.txt")) == 515
    isbi = read("isbi2015/isbi_schemefile.txt")
    assert (len(isbi), len(isbi.echoes)) == (3612, 12)
    file = "gradient_tables/btensor_dib2019/BRAIN_FWF_MERGED_xps.mat"
    ours, xps = read(file), loadmat(shared / file, simplify_cells=True)["xps"]
    np.testing.assert_allclose(ours.bvals, xps["b"] / 1e6, atol=1e-3)
    np.testing.assert_allclose(ours.bshape[~ours.is_b0], xps["b_delta"][~ours.is_b0], atol=0.01)
    assert read_protocol(Tables(bval=shared / "gradient_tables/dcm2niix_canon/DTI_PA-ortho_9000.bval")).te[0] == 79


def test_zero_vectors_in_a_table_scaled_by_length_are_references(folder):
    scaled = np.column_stack([G * np.sqrt(B / 2000)[:, None], np.full(len(B), 2000)])
    np.testing.assert_allclose(grad(folder, scaled).bvals, B)
    np.testing.assert_allclose(grad(folder, scaled[::-1]).bvals, B[::-1])
    scaled[B == 0, 3] = 0
    assert len(grad(folder, [*scaled, [0, 0, 0, 2000]])) == len(B)  # a trace image


@given(st.integers(0, 1000), st.sampled_from([3, 20, 60]), st.sampled_from([[0, 1, 2, 4, 5, 8], list(range(9))]))
def test_b_matrices_with_imaging_gradients_are_linear(folder, seed, imaging_b, places):
    """B = ∫q qᵀ dt, over a trapezoid of diffusion dephasing and three brief lobes of imaging dephasing."""
    time = np.linspace(0, 1, 200)
    diffusion = np.minimum(1, 5 * np.minimum(time, 1 - time))
    lobes = np.stack([np.abs(time - centre) < 0.03 for centre in (0.05, 0.5, 0.95)], 1)
    imaging = lobes @ np.random.default_rng(seed).normal(size=(3, 3))
    q = (np.sqrt(B)[:, None] * G)[:, None] * (diffusion / np.linalg.norm(diffusion))[:, None]
    q = q + np.sqrt(imaging_b) * imaging / np.linalg.norm(imaging)
    tensors = q.transpose(0, 2, 1) @ q
    for protocol in (grad(folder, tensors.reshape(-1, 9)[:, places]), Protocol.from_btensors(tensors)):
        np.testing.assert_array_equal(protocol.is_b0, B == 0)
        assert {shell.bshape for shell in protocol.shells} == {1}
        np.testing.assert_allclose(protocol.bvals, np.trace(tensors, axis1=1, axis2=2))
        assert np.abs((protocol.bvecs * G).sum(1))[B > 0].min() > np.cos(np.radians(5))
