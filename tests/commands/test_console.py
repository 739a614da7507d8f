"""Consoles that cannot show all of Unicode."""

import io
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import sbi_dmri
from sbi_dmri.cli.console import any_encoding
from sbi_dmri.cli.main import main
from sbi_dmri.io.gradients import write_protocol
from sbi_dmri.posteriors.runs import _progress_bar

COMMANDS = (
    "demo",
    "inspect",
    "fit",
    "cohort",
    "study",
    "compare",
    "track",
    "segment",
    "design",
    "simulate",
    "diagnose",
    "train",
)


def shown(encoding, action):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        patch.setattr(sys, "stderr", stream)
        try:
            assert not action()
        except SystemExit as stop:
            assert not stop.code
    stream.flush()
    assert stream.errors == "strict"
    return stream.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
def test_help_and_inspect_on_any_console(encoding, tmp_path):
    for name in COMMANDS:
        text = shown(encoding, lambda name=name: main([name, "--help"]))
        assert name in text and "\\u" not in text and "\\x" not in text
    write_protocol(sbi_dmri.Protocol.named("hcp_mgh"), tmp_path / "dwi")
    arguments = ["inspect", "--bval", str(tmp_path / "dwi.bval")]
    lines = shown(encoding, lambda: main(arguments)).splitlines()
    heading = next(number for number, line in enumerate(lines) if "Delta (ms)" in line)
    assert len(lines[heading]) == len(lines[heading + 1])
    texts = [shown(name, lambda: main([*arguments, "--json"])) for name in (encoding, "utf-8")]
    assert json.loads(texts[0][texts[0].index("{") :]) == json.loads(texts[1][texts[1].index("{") :])


def test_symbols_are_spelled_only_where_they_must_be():
    say = any_encoding()(lambda text: print(text, end=""))
    text = "σ ≥ 3 µm²/ms, δ, 10⁻¹², S₀, 40°, é"
    assert shown("ascii", lambda: say(text)) == "sigma >= 3 um^2/ms, delta, 10^-12, S0, 40 deg, e"
    assert shown("cp1252", lambda: say("σ µm² é")) == "sigma µm² é"
    assert shown("utf-8", lambda: say(text)) == text
    source = "".join(path.read_text("utf-8") for path in Path(sbi_dmri.__file__).parent.rglob("*.py"))
    assert "\\" not in shown("ascii", lambda: say("".join(c for c in set(source) if not c.isascii())))


def test_the_progress_bar_on_a_legacy_terminal(monkeypatch):
    @any_encoding()
    def train():
        with _progress_bar(2, True) as advance:
            advance(1, 0.5)

    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    text = shown("cp437", train)
    assert "loss 0.50" in text and "\\u" not in text


def test_the_c_locale():
    env = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONIOENCODING": ""}
    done = subprocess.run([sys.executable, "-m", "sbi_dmri", "fit", "--help"], env=env, capture_output=True, check=True)
    assert "um^2/ms" in done.stdout.decode("ascii")
