"""What each release offered and wrote, as `record.py` kept it, is still honoured."""

import csv
import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
from omegaconf import OmegaConf

import sbi_dmri
from tests.release import record

RELEASES = sorted(path.name for path in record.HERE.glob("[0-9]*"))


@pytest.fixture(params=RELEASES)
def release(request, tmp_path, monkeypatch):
    """A release's version. A copy of its files is the working folder, and its cache the user's."""
    shutil.copytree(record.HERE / request.param, tmp_path, dirs_exist_ok=True)
    with tarfile.open(tmp_path / "cohort.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SBI_DMRI_CACHE", str(tmp_path / "cache"))
    return request.param


@pytest.fixture
def surface(release):
    return read("surface.json")


@pytest.fixture
def succeeds(command):
    def run(*arguments):
        status, _, errors = command(*arguments)
        assert status == 0, errors
        return errors

    return run


def read(path):
    return json.loads(Path(path).read_text("utf-8"))


def contents(folder, pattern="*"):
    return {path.name: path.read_bytes() for path in Path(folder).glob(pattern) if path.is_file()}


def settings(path):
    """Those of a config.yaml, by their dotted keys."""
    config = OmegaConf.to_container(OmegaConf.load(path))
    groups = {group: values for group, values in config.items() if isinstance(values, dict)}
    return {f"{group}.{key}": value for group, values in groups.items() for key, value in values.items()}


def rows(path):
    with Path(path).open(encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def regions():
    return rows("derivatives/regions.tsv")


def test_every_release_is_recorded():
    assert RELEASES == ["0.1.0", "0.2.0"]


def test_old_calls_still_bind(surface):
    assert set(surface["names"]) <= set(sbi_dmri.__all__)
    now = record.signatures()
    for name, old in surface["signatures"].items():
        assert now[name]["positional"][: len(old["positional"])] == old["positional"], name
        assert set(old["all"]) <= set(now[name]["all"]), name
        assert set(now[name]["required"]) <= set(old["required"]), name


def test_no_command_has_lost_a_flag(surface):
    for name, flags in surface["flags"].items():
        assert set(flags) <= set(record.flags(name)), name


@pytest.mark.parametrize("case", record.MODELS)
def test_a_stored_checkpoint_gives_the_stored_maps(release, succeeds, case):
    succeeds("fit", record.SCAN, "--model", record.MODELS[case], "--checkpoint", case, *record.QUICK, "--out", "out")
    maps = record.maps(Path("out"))
    with np.load(f"{case}/maps.npz") as stored:
        for name, old in stored.items():
            np.testing.assert_allclose(maps[name], old, rtol=0.005, atol=0.005, err_msg=name)


@pytest.mark.parametrize("case", record.MODELS)
@pytest.mark.parametrize("as_group", [False, True])
def test_a_stored_config_trains_again(release, succeeds, case, as_group):
    how = (Path.cwd(), f"+{case}@_global_=config") if as_group else (case, "--config-name", "config")
    succeeds("train", "--config-dir", *how, "trainer.steps=5", "out=again")
    assert (settings(f"{case}/config.yaml") | {"trainer.steps": 5}).items() <= settings("again/config.yaml").items()
    old, new = (sbi_dmri.load_posterior(folder, record.MODELS[case]) for folder in (case, "again"))
    assert new.parameters == old.parameters


def test_the_cache_is_hit_and_fit_writes_all_that_it_did(release, surface, succeeds):
    cached = contents("cache", "*.safetensors")
    tissue = ["--ideal-tissue"] if release == "0.1.0" else []  # the first release knew no other
    succeeds("fit", record.SCAN, *record.CACHED, *tissue, "--out", "out")
    run = read("out/run.json")
    assert run["checkpoint"]["from_cache"]
    assert contents("cache", "*.safetensors") == cached
    assert set(surface["run.json"]) <= set(run)
    assert [name for name in surface["files"] if not Path("out", name).is_file()] == []


def test_the_group_level_reads_an_old_cohort(release, succeeds):
    old = regions()
    for name in ("regions.tsv", "group.html"):
        Path("derivatives", name).unlink()
    succeeds("cohort", "bids", "derivatives", "group", *record.CACHED)
    assert all(before.items() <= after.items() for before, after in zip(old, regions(), strict=True))
    assert "sub-02" in Path("derivatives/group.html").read_text("utf-8")


@pytest.mark.slow
def test_an_old_cohort_is_redone_by_a_new_version(release, succeeds):
    """One subject is rerun, so the summary joins a new result and an old one."""
    first, second = Path("derivatives/sub-01/dwi"), Path("derivatives/sub-02/dwi")
    old_first, old_second, old_rows = contents(first), contents(second), regions()
    messages = succeeds("cohort", "bids", "derivatives", *record.CACHED, "--participant-label", "01", "--workers", 1)
    assert f"sub-01: {'up to date' if release == sbi_dmri.__version__ else 'fitted'}" in messages
    assert read(first / "sub-01_model-noddi_dwimap.json")["versions"]["sbi_dmri"] == sbi_dmri.__version__
    assert old_first.keys() <= contents(first).keys()
    assert all((first / name).is_file() for name in read(first / "run.json")["files"])
    assert contents(second) == old_second
    old, new = ({(row["participant_id"], row["parameter"]) for row in rows} for rows in (old_rows, regions()))
    assert old <= new


@pytest.mark.parametrize("release", RELEASES[1:], indirect=True)  # the first release had no regions.npz
def test_a_stored_cohort_gives_the_stored_study(release, succeeds):
    with tarfile.open("study.tar.xz") as archive:
        archive.extractall(filter="data")
    succeeds(*record.STUDY, "--out", "again")
    old, new = rows("study/effects.tsv"), rows("again/effects.tsv")
    assert any(row["significant"] == "1" for row in old)
    for before, after in zip(old, new, strict=True):
        assert before.keys() <= after.keys()
        for column in ("region", "parameter", "term", "significant"):
            assert after[column] == before[column]
        # The stored intervals assumed that few parameters change, which is corrected.
        assert float(after["q05"]) < float(before["effect"]) < float(after["q95"])
        if before["significant"] == "1":
            assert float(after["effect"]) == pytest.approx(float(before["effect"]), rel=0.1)
    assert rows("study/changes.tsv")[0].keys() <= rows("again/changes.tsv")[0].keys()
