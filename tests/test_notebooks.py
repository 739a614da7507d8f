import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

# What each must print, with its training cut short.
EXPECTED = {
    "fit_a_scan": r"The 90% intervals of f hold the truth in (8|9|10)\d%",
    "degeneracy": r"coelho_dde: (9\d|100)% of the posterior is on the true branch",
    "a_small_study": r"\nSignificant: ndi in tract 1, by -0\.0[6-9]\d \([^\n]*\)\n$",
    "your_own_model": r"f +measured",
}
QUICK = "fit_a_scan"  # the others train networks, or fit a dozen scans


@pytest.mark.parametrize(
    "name", [name if name == QUICK else pytest.param(name, marks=pytest.mark.slow) for name in EXPECTED]
)
def test_a_notebook_runs(name, tmp_path):
    notebook = nbformat.read(Path(__file__).parents[1] / "notebooks" / f"{name}.ipynb", as_version=4)
    for cell in notebook.cells:
        cell.source = re.sub(r"STEPS = \d+", "STEPS = 400", cell.source)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert re.search(EXPECTED[name], "".join(output.get("text", "") for output in outputs))
    assert any("image/png" in output.get("data", {}) for output in outputs)
