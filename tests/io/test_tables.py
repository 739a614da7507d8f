import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from sbi_dmri import InputError, Protocol
from sbi_dmri.io.gradients import Tables, read_protocol, write_protocol
from sbi_dmri.io.tables.numeric import read_table, read_vector

tables = arrays(float, array_shapes(min_dims=2, max_dims=2, min_side=2), elements=st.floats(-1e4, 1e4))


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.txt"


@given(
    tables,
    st.sampled_from([(" ", "."), ("\t", "."), (",", "."), (", ", "."), (";", "."), (";", ","), ("\t", ",")]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["", "# scan é", "x y z", "%-dir-"]),
)
def test_a_table_reads_the_same_however_it_is_written(file, table, marks, newline, encoding, heading):
    lines = [marks[0].join(f"{value:.6f}".replace(".", marks[1]) for value in row) for row in table]
    file.write_bytes(newline.join([heading, *lines, "", ""]).encode(encoding))
    np.testing.assert_allclose(read_table(file), table, atol=1e-6)


@given(st.binary(max_size=60) | st.text("0123456789.,;e- \n#na", max_size=30).map(str.encode))
def test_any_bytes_give_a_table_or_a_message_that_names_the_file(file, data):
    file.write_bytes(data)
    try:
        assert read_table(file).ndim == 2
    except InputError as error:
        assert str(file) in str(error)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0 1,000 2,000", "decimals or thousands"),
        ("0 500 1.000 2.500", "decimals or thousands"),
        ("0 1000 two", "'two'"),
        ("1 2\n3", "line 2"),
        ("1 2\n3 4", "2×2"),
    ],
)
def test_ambiguous_vectors_are_refused(file, text, cause):
    file.write_text(text)
    with pytest.raises(InputError, match=cause):
        read_vector(file)


@pytest.mark.parametrize("name", ["demo", "multi_delta"])
def test_a_written_protocol_is_found_beside_its_b_values(tmp_path, name):
    protocol = Protocol.named(name)
    write_protocol(protocol, tmp_path / "dwi")
    found = read_protocol(Tables(bval=tmp_path / "dwi.bval"))
    assert found.describe() == protocol.describe()
    np.testing.assert_allclose(found.btensors, protocol.btensors, atol=1e-4)


def test_a_three_by_three_table_is_read_as_fsl_writes_it(tmp_path):
    (tmp_path / "a.bval").write_text("1000 1000 1000")
    (tmp_path / "a.bvec").write_text("0 0 1\n1 0 0\n0 1 0")
    assert read_protocol(Tables(bval=tmp_path / "a.bval")).bvecs[0].tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("name", "b0", "shells"),
    [("qsiprep/HCP", 18, [90, 90, 90]), ("qsiprep/ABCD", 7, [6, 15, 15, 60]), ("dipy/small_64D", 1, [64])],
)
def test_real_tables(shared, name, b0, shells):
    protocol = read_protocol(Tables(bval=shared / f"gradient_tables/{name}.bval"))
    assert (protocol.is_b0.sum(), [len(shell) for shell in protocol.shells]) == (b0, shells)


def test_a_heading_with_the_axes_in_another_order_is_refused(file):
    rows = "0,0,0,0\n1,0,0,1000\n0,1,0,1000\n0,0,1,1000\n0.6,0.8,0,1000"
    for harmless in ("x,y,z,b", "Date 2024 01 05"):
        file.write_text(f"{harmless}\n{rows}")
        assert len(read_protocol(Tables(grad=file))) == 5
    file.write_text(f"Z,Y,X,b\n{rows}")
    with pytest.raises(InputError, match="the axes as z y x"):
        read_protocol(Tables(grad=file))


@pytest.mark.skipif(not Path("/dev/fd").is_dir(), reason="pipes have no names here")
def test_a_table_is_read_from_a_pipe():
    reader, writer = os.pipe()
    os.write(writer, b"0 0 0 0\n1 0 0 1000\n0 1 0 1000\n0 0 1 1000\n0.6 0.8 0 1000\n")
    os.close(writer)
    try:
        assert len(read_protocol(Tables(grad=Path(f"/dev/fd/{reader}")))) == 5
    finally:
        os.close(reader)


def test_one_file_tables_with_b_first_or_last(tmp_path):
    protocol = Protocol.named("coelho_sde")
    for columns in ([protocol.bvecs, protocol.bvals], [protocol.bvals, protocol.bvecs]):
        np.savetxt(tmp_path / "grad.b", np.column_stack(columns))
        np.testing.assert_allclose(
            read_protocol(Tables(grad=tmp_path / "grad.b")).btensors, protocol.btensors, atol=1e-6
        )
