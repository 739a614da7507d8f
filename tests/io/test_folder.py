import errno
import itertools
import subprocess
import sys
from pathlib import Path

import pytest

from sbi_dmri import InputError
from sbi_dmri.io.output.folder import output_folder


def write(out, files, overwrite=False, fail=False):
    with output_folder(out, overwrite, "fit", {}) as folder:
        for name, text in files.items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_text(text)
        if fail:
            raise OSError(errno.ENOSPC, "No space left on device")


def contents(out):
    return {
        p.relative_to(out).as_posix(): p.read_text() for p in out.rglob("*") if p.is_file() and p.name != "run.json"
    }


def test_a_failed_write_leaves_nothing_and_keeps_the_old_result(tmp_path):
    with pytest.raises(InputError, match="No space"):
        write(tmp_path / "a/out", {"f": "1"}, fail=True)
    assert list(tmp_path.iterdir()) == []
    write(tmp_path / "out", {"f": "1"})
    with pytest.raises(InputError, match="No space"):
        write(tmp_path / "out", {"f": "2"}, overwrite=True, fail=True)
    assert contents(tmp_path) == {"out/f": "1"}


def test_overwriting_removes_only_our_own_files(tmp_path):
    write(tmp_path, {"f": "1", "samples/f": "1"})
    (tmp_path / "notes").write_text("mine")
    write(tmp_path, {"f": "2"}, overwrite=True)
    assert contents(tmp_path) == {"f": "2", "notes": "mine"}
    with pytest.raises(InputError, match="would be lost"):
        write(tmp_path, {"f": "3", "notes": "ours"}, overwrite=True)
    assert contents(tmp_path) == {"f": "2", "notes": "mine"}


def test_a_folder_that_is_not_ours_is_never_overwritten(tmp_path):
    (tmp_path / "thesis").write_text("mine")
    with pytest.raises(InputError, match="not overwritten"):
        write(tmp_path, {"f": "1"}, overwrite=True)


@pytest.mark.skipif(sys.platform != "linux", reason="folders are exchanged in one step only on Linux")
def test_a_killed_overwrite_leaves_a_whole_result_and_the_next_run_clears_up(tmp_path):
    out, new = tmp_path / "out", {"f": "2", "g": "2"}
    write(out, {"f": "1", "g": "1"})
    script = (
        "import os, pathlib, sys; from sbi_dmri.io.output.folder import output_folder\n"
        "sys.addaudithook(lambda event, words: event == 'os.remove' and str(words[0])[-1] == 'g' and os._exit(9))\n"
        "with output_folder(pathlib.Path(sys.argv[1]), True, 'fit', {}) as folder:\n"
        "    [(folder / name).write_text('2') for name in 'fg']"
    )
    assert subprocess.run([sys.executable, "-c", script, out]).returncode == 9
    assert contents(out) == new and len(list(tmp_path.iterdir())) == 2
    write(out, new, overwrite=True)
    assert list(tmp_path.iterdir()) == [out]


@pytest.mark.parametrize(("mine", "moves"), [({}, 2), ({"notes": "mine"}, 8)])
def test_an_interrupted_overwrite_is_undone(tmp_path, monkeypatch, mine, moves):
    out, rename = tmp_path / "out", Path.rename
    write(out, {"f": "1", "qc/g": "1"})
    for name, text in mine.items():
        (out / name).write_text(text)
    record = (out / "run.json").read_text()
    monkeypatch.setattr("sbi_dmri.io.output.folder.exchange", lambda *folders: False)
    for allowed in range(moves):
        count = itertools.count()

        def interrupted(source, target, count=count, allowed=allowed):
            if next(count) == allowed:
                raise KeyboardInterrupt
            return rename(source, target)

        monkeypatch.setattr(Path, "rename", interrupted)
        with pytest.raises(KeyboardInterrupt):
            write(out, {"f": "2", "h": "2"}, overwrite=True)
        assert contents(out) == {"f": "1", "qc/g": "1"} | mine and (out / "run.json").read_text() == record
