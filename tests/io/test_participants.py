import json
import zipfile

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sbi_dmri import InputError
from sbi_dmri.io.tables.participants import read_participants, typed

ROWS = [["participant_id", "group", "age"], ["sub-01", "témoin", "31,5"], ["02", "patient", "n/a"]]


def read(tmp_path, content):
    (tmp_path / "participants.tsv").write_bytes(content)
    return read_participants(tmp_path / "participants.tsv", [])


@given(
    st.sampled_from("\t;,"),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["", "sep=;", "My study, 2nd wave"]),
    st.integers(0, 2),
)
def test_a_table_reads_the_same_however_a_spreadsheet_saves_it(tmp_path_factory, mark, end, encoding, title, empty):
    lines = [mark.join([f'"{x}"' if mark in x else x for x in row] + [""] * empty) for row in ROWS]
    text = end.join([title, *lines, mark * 2, ""])
    table = read(tmp_path_factory.mktemp("table"), text.encode(encoding))
    assert table.columns == ["group", "age"]
    assert {key: row["group"] for key, row in table.rows.items()} == {("01", ""): "témoin", ("02", ""): "patient"}
    assert typed("age", {"sub-01": table.rows["01", ""]["age"]}, "") == [31.5]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"participant_id\tage\nsub-01\t3\n01\t4\n", "sub-01 is listed twice"),
        (b"subject\tage\n01\t3\n", "no line names the column participant_id"),
        (b"participant_id,age\n01,31,5\n", "more cells than the heading"),
        (b"participant_id\tage\tage\n01\t3\t4\n", "two columns are named 'age'"),
        (b"participant_id\tage\n\t3\n", "has no participant_id"),
        (b"participant_id\tage\n", "lists nobody"),
    ],
)
def test_a_faulty_table_is_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["patient", "control", "Patient"], "case or spaces"),
        (["group a", "groupa"], "case or spaces"),
        (["1", "2", "-Inf"], "'-Inf', which is not a plain number"),
        (["31", "42", "55", "60", "71", "89+"], r"is '89\+', which is not a plain number"),
        (["1,250", "980"], "decimals or thousands"),
    ],
)
def test_doubtful_values_are_named(cells, cause):
    with pytest.raises(InputError, match=cause):
        typed("column", {f"sub-{index}": cell for index, cell in enumerate(cells)}, "participants.tsv")


def test_cells_and_headings_are_trimmed(tmp_path):
    table = read(tmp_path, " Participant_ID \t group\xa0\n sub-01 \t patient \n".encode())
    assert table.columns == ["group"] and table.rows["01", ""]["group"] == "patient"


@pytest.mark.parametrize(
    ("member", "text", "kind"),
    [("xl/workbook.xml", "", "xlsx"), ("mimetype", "application/vnd.oasis.opendocument.spreadsheet", "ods")],
)
def test_a_spreadsheet_is_known_by_its_content(tmp_path, member, text, kind):
    with zipfile.ZipFile(tmp_path / "participants.tsv", "w") as archive:
        archive.writestr(member, text)
    with pytest.raises(InputError, match=rf"spreadsheet \(\.{kind}\).*TSV"):
        read_participants(tmp_path / "participants.tsv", [])


def test_a_subjects_sidecar_overrides_the_datasets(tmp_path):
    (tmp_path / "sub-01").mkdir()
    path = tmp_path / "sub-01/sub-01_sessions.tsv"
    path.write_text("session_id\tdrug\tcoil\tage\nses-1\t1\t2\t30\n")
    shared = {
        "drug": {"Levels": {"0": "none"}},
        "Coil": {"Levels": {"2": {"Description": "head"}}},
        "age": {"Levels": {}},
    }
    (tmp_path / "sessions.json").write_text(json.dumps(shared))
    path.with_suffix(".json").write_text(json.dumps({"drug": {"Levels": {"1": "placebo"}}}))
    assert read_participants(path, [], "01").levels == {"drug": ["1"], "coil": ["2"]}
