"""Record what the installed release offers and stores, in a folder beside this file that is named by its version.

Run `python tests/release/record.py` once, on the commit that is released, and commit the folder. Never record an
old folder again: it stands for the files that users have.
"""

import contextlib
import inspect
import io
import json
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

import sbi_dmri
from sbi_dmri.cli.main import main

HERE = Path(__file__).resolve().parent
COMMANDS = (
    *("demo", "inspect", "fit", "cohort", "compare", "track", "design", "simulate", "diagnose", "train"),
    *("study", "segment"),
)
NOT_CALLED = ("InputError", "Result", "Study")  # users catch these or are handed them
METHODS = {
    "Protocol": ("named", "from_btensors", "take", "describe"),
    "Result": ("map", "samples", "log_prob", "solutions", "predict", "corner", "summaries", "regions"),
}
MODELS = {"noddi": "noddi", "mine": "my_model.py:Everything"}  # by the folder of their checkpoint
SCAN = "bids/sub-01/dwi/sub-01_dwi.nii.gz"
QUICK = ("--sigma", "0.02", "--no-report")
# These name no file and no shipped weights, so only the version can put the cohort's results out of date.
CACHED = ("--model", "noddi", "--train-steps", "20", *QUICK)
STUDY = ("study", "cohort", "--participants", "participants.tsv", "--formula", "group")


def signatures():
    """Each public callable's arguments: those that go by position, all, and those without a default."""
    calls = {name: getattr(sbi_dmri, name) for name in sbi_dmri.__all__ if name not in NOT_CALLED}
    calls |= {f"{c}.{name}": getattr(getattr(sbi_dmri, c), name) for c, names in METHODS.items() for name in names}
    arguments = {name: inspect.signature(call).parameters.values() for name, call in calls.items() if callable(call)}
    return {
        name: {
            "positional": [p.name for p in parameters if p.kind is not p.KEYWORD_ONLY],
            "all": [p.name for p in parameters],
            "required": [p.name for p in parameters if p.default is p.empty],
        }
        for name, parameters in arguments.items()
    }


def flags(command):
    """Those that its help lists, and not those that it only mentions; for `train`, each GROUP=NAME."""
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.suppress(SystemExit):
        main([command, "--help"])
    if command == "train":
        groups = re.findall(r"^(\w+): (.+)$", output.getvalue().partition("Change any value")[0], re.MULTILINE)
        return sorted(f"{group}={name}" for group, names in groups for name in names.split(", "))
    listed = " ".join(re.findall(r"^  (-.*?)(?:  |$)", output.getvalue(), re.MULTILINE))
    return sorted(re.findall(r"(?<!\S)--?[a-z][\w-]*", listed))


def maps(folder):
    """The posterior means and 90% intervals that `fit` wrote."""
    paths = [*folder.glob("*.nii.gz"), *folder.glob("posterior/*_q[09]5.nii.gz")]
    return {path.name.removesuffix(".nii.gz"): nib.load(path).get_fdata(dtype=np.float32) for path in paths}


def _run(*arguments):
    subprocess.run([sys.executable, "-m", "sbi_dmri", *map(str, arguments)], check=True)


def _anonymous(member):
    member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
    return member


def _archive(path, *folders):
    """Records name files in the working folder and in the checkout; those paths are made relative."""
    checkout = Path(sbi_dmri.__file__).parents[1]
    for record in Path().rglob("*.json"):
        text = record.read_text("utf-8")
        record.write_text(text.replace(f"{Path.cwd()}/", "").replace(f"{checkout}/", ""), "utf-8")
    with tarfile.open(path, "w:xz") as archive:
        for folder in folders:
            archive.add(folder, filter=_anonymous)


def _record_study(release):
    """A cohort with each subject's regions.npz, and the tables that `study` made of it."""
    effect = ["--subjects", 4, "--effect", "ndi=-0.15"]
    _run("simulate", "--model", "noddi", "--protocol", "demo", *effect, "--out", "subjects")
    atlas = nib.load("subjects/atlas.nii.gz")
    in_a_region = (atlas.get_fdata() > 0).astype(np.uint8)  # few voxels, for a small archive
    nib.save(nib.Nifti1Image(in_a_region, atlas.affine), "regions.nii.gz")
    regions = ["--mask", "regions.nii.gz", "--labels", "subjects/atlas.nii.gz"]
    _run("cohort", "subjects", "cohort", "--model", "noddi", *regions, "--maps", "q05", "--no-report", "--workers", 1)
    shutil.copy("subjects/participants.tsv", ".")
    _run(*STUDY, "--out", "study")
    _archive(release / "study.tar.xz", "cohort", "participants.tsv", "study/effects.tsv", "study/changes.tsv")


def _record(release):
    """Works in the current folder, and keeps in `release` what the tests read."""
    shutil.copy(HERE / "my_model.py", ".")
    for label in ("01", "02"):
        folder = Path(f"bids/sub-{label}/dwi")
        folder.mkdir(parents=True)
        tissue = ["--model", "noddi", "-n", 24, "--snr", 50, "--seed", label]
        _run("simulate", *tissue, "--protocol", "coelho_sde", "--small-delta", 12, "--big-delta", 30, "--out", label)
        for path in Path(label).glob("dwi.*"):
            path.rename(folder / f"sub-{label}_{path.name}")
    settings = ["protocol=coelho_sde", "protocol.small_delta=12", "protocol.big_delta=30", "trainer.check_size=500"]
    settings += ["flow.width=16", "flow.blocks=1", "flow.hidden=8", "trainer.steps=150"]
    for name, model in MODELS.items():
        chosen = ["model=custom", f"model.source={model}"] if ":" in model else [f"model={model}"]
        _run("train", *chosen, *settings, f"out={name}")
        _run("fit", SCAN, "--model", model, "--checkpoint", name, *QUICK, "--out", f"{name}/fit")
        (release / name).mkdir(parents=True)
        for file in ("posterior.safetensors", "config.yaml"):
            shutil.copy(Path(name, file), release / name)
        np.savez_compressed(release / name / "maps.npz", **maps(Path(name, "fit")))
    _run("cohort", "bids", "derivatives", *CACHED, "--workers", 1)

    for path in release.rglob("*.yaml"):
        path.write_text(path.read_text("utf-8").replace(f"{Path.cwd()}/", ""), "utf-8")
    _archive(release / "cohort.tar.xz", "bids", "derivatives")
    shutil.copytree("cache", release / "cache", ignore=shutil.ignore_patterns("*.lock"))
    _record_study(release)
    shutil.copy("my_model.py", release)
    fit = Path("noddi/fit")
    surface = {
        "names": sbi_dmri.__all__,
        "signatures": signatures(),
        "flags": {command: flags(command) for command in COMMANDS},
        "files": sorted(path.relative_to(fit).as_posix() for path in fit.rglob("*") if path.is_file()),
        "run.json": sorted(json.loads((fit / "run.json").read_text("utf-8"))),
    }
    (release / "surface.json").write_text(json.dumps(surface, indent=1) + "\n")


if __name__ == "__main__":
    if (target := HERE / sbi_dmri.__version__).exists():
        sys.exit(f"{target.name} is recorded already.")
    with tempfile.TemporaryDirectory() as work, contextlib.chdir(work):
        os.environ["SBI_DMRI_CACHE"] = str(Path("cache").absolute())
        _record(Path("release"))
        shutil.copytree("release", target)
