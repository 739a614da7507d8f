"""From a table's text and a formula to the design, with no scan behind them."""

import re
from dataclasses import replace
from pathlib import Path

import pytest

from sbi_dmri import InputError
from sbi_dmri.io.tables.participants import name_of, table_of
from sbi_dmri.studies.design import design_matrix
from sbi_dmri.studies.sources import Source
from sbi_dmri.studies.table import join

SUBJECTS = 12
COLUMNS = {
    "dx": ["CN", "AD", "MCI"] * 4,
    "code": ["1", "2", "10"] * 4,
    "sex": ["M", "F"] * 6,
    "age": [str(20 + index * 7 % 23) for index in range(SUBJECTS)],
    "age.at.scan": [str(30.5 + index * 5 % 13) for index in range(SUBJECTS)],
    "NP": ["n/a"] * SUBJECTS,
}


def designed(formula, levels=None, sessions=("",), **columns):
    """The design, and the findings by their codes."""
    columns = {"participant_id": list(map(str, range(SUBJECTS)))} | COLUMNS | columns
    table = replace(table_of("table", list(columns), list(zip(*columns.values(), strict=True))), levels=levels or {})
    keys = [(subject, session) for subject in columns["participant_id"] for session in sessions]
    findings = []
    joined = join([Source(key, name_of(key), {}, regions=Path()) for key in keys], table, [], formula, findings)
    design = design_matrix(joined.formula, joined.table, [source.subject for source in joined.sources], findings)
    return design, {finding.code: finding for finding in findings}


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("C(code)", ["C(code)[T.2]", "C(code)[T.10]"]),
        ("(age + sex)**2", ["age", "sex[T.M]", "age:sex[T.M]"]),
        ("age * sex - age:sex", ["age", "sex[T.M]"]),
        ("sex / age", ["sex[T.M]", "sex[F]:age", "sex[M]:age"]),
        ("np.log(AGE) + I(Age - age.mean())", ["np.log(age)", "I(age - age.mean())"]),
        ("age.at.scan", ["age.at.scan"]),
        ("center(`Age.At.Scan`)", ["center(`age.at.scan`)"]),
    ],
)
def test_a_sound_formula_has_its_terms_and_no_finding(formula, terms):
    design, findings = designed(formula)
    assert list(design.columns[1:]) == terms and len(design) == SUBJECTS and not findings


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        *[(f"sex + {square}", "I(age**2)") for square in ("age**2", "age^2", "age*age", "age:age", "age*sex*age")],
        ("center(age)**3", "I(center(age)**3)"),
        ("sex + age - code", "I(age - code)"),
        ("age / code", "I(age / code)"),
        ("1 / age", "I(1 / age)"),
        ("10:age", "I(10 * age)"),
        ("I(age^2)", "cannot be evaluated"),
        ("C(dx, levels=['CN', 'AD'])", "omit 'MCI', of sub-11, sub-2, sub-5, sub-8"),
        ("C(dx, levels=['CN', 'Ad', 'MCI'])", "'Ad', which no scan has"),
        ("C(dx.map({'CN': 'a', 'AD': 'b'}))", "null values"),
        ("agee", "Did you mean 'age'?"),
        ("sex + participant_id", "Each subject has one scan"),
        ("age:C(participant_id)", "an effect of its own"),
    ],
)
def test_a_formula_that_would_mean_something_else_is_refused(formula, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        designed(formula)


def test_a_name_is_matched_to_one_column_only():
    assert len(designed("age.at.scan", age=["n/a"] * SUBJECTS)[0]) == SUBJECTS
    assert list(designed("Age", Age=COLUMNS["age.at.scan"])[0].columns) == ["Intercept", "Age"]
    with pytest.raises(InputError, match="has age and Age"):
        designed("AGE", Age=COLUMNS["age"])


@pytest.mark.parametrize("subjects", ["participant_id", "C(Participant_ID)"])
def test_the_paired_formula_is_that_without_its_subjects(subjects):
    design, findings = designed(f"session + {subjects}", sessions="12")
    assert design.equals(designed("session", sessions="12")[0]) and list(findings) == ["subjects_allowed_for"]


def test_factors_are_the_categorical_main_effects_with_several_columns():
    design, _ = designed("dx * sex + poly(age, 2)", sessions="12")
    assert design.attrs["factors"] == {"dx": ["dx[T.CN]", "dx[T.MCI]"]}


def test_codes_are_a_slope_with_a_note_unless_they_have_levels():
    assert "C(code)" in designed("code")[1]["codes_as_slope"].message
    assert not designed("code", code=["1", "2"] * 6)[1]
    design, findings = designed("code", {"code": ["10", "2", "1.0"]})
    assert list(design.columns[1:]) == ["code[T.2]", "code[T.10]"] and list(findings) == ["codes_as_levels"]
    assert design["code[T.10]"].tolist() == [0, 0, 1] * 4
    assert designed("center(code)", {"code": ["10", "2", "1"]})[0].shape[1] == 2
    assert "unknown" in designed("code", code=["0", "1", "unknown"] * 4)[1]["codes_as_levels"].message


def test_values_that_the_sidecar_lacks_are_named():
    assert set(designed("dx", {"dx": ["cn", "AD"]})[1]["levels_undeclared"].figures["scans"].values()) == {"MCI"}
    design, findings = designed("age", {"age": ["999"]})
    assert list(design.columns[1:]) == ["age"] and "slope" in findings["levels_undeclared"].message
    assert not designed("sex", {"sex": ["male", "female"]})[1]


def test_synonyms_are_one_level():
    design, findings = designed("sex", sex=["M", "f", "male", "FEMALE", " m ", "F"] * 2)
    assert design["sex[T.male]"].tolist() == [1, 0] * 6 and list(findings) == ["levels_merged"]
