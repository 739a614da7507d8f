"""`python -m benchmarks.tutorial [commands] [pictures]` runs docs/tutorial.md, and copies its reports' pictures."""

import base64
import re
import shlex
import shutil
import subprocess
import sys

from benchmarks.common import FIGURES, WORK, run_parts
from support.data import ROOT

FOLDER = WORK / "tutorial"
# The output folder whose report has the picture, and the picture's alternative text there.
PICTURES = {
    "f": ("maps", "Maps of f"),
    "D_a": ("maps", "Maps of D_a"),
    "voxel": ("maps", "The joint posterior"),
    "effects": ("study", "Effects with their intervals"),
}


def commands():
    """The page's own lines are run, so that its pictures are those that a reader gets."""
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir()
    lines = re.findall(r"^sbi-dmri (.*)", (ROOT / "docs/tutorial.md").read_text(), re.M)
    for line in lines:
        subprocess.run([sys.executable, "-m", "sbi_dmri", *shlex.split(line)], cwd=FOLDER, check=True)
    return {"commands": len(lines)}


def pictures():
    sizes = {}
    for name, (folder, text) in PICTURES.items():
        report = FOLDER / folder / "report.html"
        image = re.search(f'alt="{text}" src="data:image/png;base64,([^"]+)', report.read_text())
        if image is None:
            sys.exit(f"{report} has no picture called {text!r}. Update PICTURES.")
        sizes[name] = (FIGURES / f"tutorial_{name}.png").write_bytes(base64.b64decode(image[1]))
    return {"bytes": sizes}


if __name__ == "__main__":
    run_parts({"commands": commands, "pictures": pictures})
