"""Finding the scans of a study among what `cohort` and `fit` wrote, and loading their regions."""

import math
import re
import zipfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding
from sbi_dmri.io.output.folder import RECORD, read_json, whole_record
from sbi_dmri.io.output.region_file import RegionFile
from sbi_dmri.io.tables.participants import Key, label_of, name_of
from sbi_dmri.studies.amplitudes import SLOPE_DRAWS
from sbi_dmri.studies.protocols import group_protocols
from sbi_dmri.studies.scans import ScanRegions

_WITH_COVARIANCES = 24  # scans of each protocol; judgement. The others keep only the traces, to save memory
_DEEPEST = 3  # folders between the one that is given and a result, as in sub-01/ses-2/dwi
_SETTINGS = ("model", "units", "prior", "model_options", "free_water_diffusivity", "ideal_tissue", "denoised")


@dataclass(frozen=True)
class Source:
    """One scan. `regions` is None if it has no posteriors; `trouble` is why it cannot be used, if it cannot."""

    key: Key
    name: str
    settings: dict[str, Any]
    snr: float | None = None
    repairs: Sequence[str] = ()
    regions: Path | RegionFile | None = None
    atlas: Path | None = None
    trouble: str | None = None

    @classmethod
    def of(
        cls, key: Key, name: str, record: dict[str, Any], regions: Path | RegionFile | None, atlas: Path | None
    ) -> "Source":
        """From the `record` of its fit, which may be of the first release."""
        try:
            repairs = sorted({repair["code"] for repair in record.get("repairs", [])})
            settings = {name: record.get(name) for name in _SETTINGS} | {"model": record["model"]}
            return cls(key, name, settings, record["noise"]["median_snr"], repairs, regions, atlas)
        except (KeyError, TypeError, AttributeError):
            return cls(key, name, {}, trouble="its record is damaged; fit it again")

    @property
    def subject(self) -> str:
        return name_of((self.key[0], ""))


@dataclass(frozen=True)
class Loaded:
    """What was read of some sources, in their order.

    Attributes:
        protocols: the index of each scan's protocol.
        names: of the regions, by label.
        parameters: the names of the reported ones.
        findings: about scans whose protocol is not wholly known.
    """

    sources: Sequence[Source]
    scans: list[ScanRegions]
    protocols: np.ndarray
    names: dict[int, str]
    parameters: list[str]
    findings: Sequence[Finding] = ()

    @property
    def prior_deviations(self) -> np.ndarray:
        """Of each parameter, as if it were uniform in its range. NaN if it is derived, or on a log scale."""
        prior = self.sources[0].settings["prior"]
        ranges = {name: x["high"] - x["low"] for name, x in prior.items() if "low" in x and x.get("scale") != "log"}
        return np.array([ranges.get(name, np.nan) for name in self.parameters]) / np.sqrt(12)


def find_scans(folders: Sequence[Path], known: Collection[str]) -> list[Source]:
    """In the output of `cohort`, folders of `fit`, or folders that hold those. `known` are the subjects' labels."""
    sources = [source for folder in folders for source in _sources_under(folder, known)]
    names = [source.name for source in sources]
    if len(set(names)) < len(names):
        doubled = next(name for name in names if names.count(name) > 1)
        raise InputError(
            f"Two results in {', '.join(map(str, folders[:3]))} are both of {doubled}. Keep one, or name their "
            "folders by session, as in sub-01_ses-2."
        )
    return sources


def load(sources: Sequence[Source]) -> Loaded:
    """All must have region posteriors, of the same parameters, and give a label the same name."""
    scans: list[ScanRegions] = []
    parameters: list[str] = []
    names: dict[int, str] = {}
    named_by: dict[int, str] = {}
    slopes_per_scan = math.ceil(SLOPE_DRAWS / len(sources))
    protocols = group_protocols([_statistics(source) for source in sources])
    scan_names = [source.name for source in sources]
    with_covariances = _spread_over(protocols.indices, scan_names)
    for source in sources:
        stored = _region_file(source)
        if scans and list(stored.parameters) != parameters:
            raise InputError(f"{source.name} has other parameters than {sources[0].name}. Fit all with one prior.")
        parameters = list(map(str, stored.parameters))
        for label, name in zip(stored.labels.tolist(), stored.names.tolist(), strict=True):
            named_by.setdefault(label, source.name)
            if names.setdefault(label, name) != name:
                raise InputError(
                    f"The region {label} is {name!r} in {source.name}, but {names[label]!r} in {named_by[label]}. Fit "
                    "all with one atlas and one table of names."
                )
        scans.append(reduced(stored, source.name in with_covariances, slopes_per_scan))
    if not all(scan.has_sensitivities for scan in scans):  # counts that only some scans have would differ by release
        scans = [replace(scan, sizes=scan.voxels, unexplained=0 * scan.unexplained) for scan in scans]
    return Loaded(sources, scans, protocols.indices, names, parameters, list(protocols.findings(scan_names)))


def reduced(stored: RegionFile, with_covariances: bool, slopes: int) -> ScanRegions:
    """With the moments of its draws in place of those, and with only so many draws of its `slopes`."""
    means = stored.draws.mean(1)
    centred = stored.draws - means[:, None]
    return ScanRegions(
        places={label: place for place, label in enumerate(stored.labels.tolist())},
        statistics=stored.statistics,
        amplitudes=stored.amplitudes,
        noise=stored.noise if with_covariances else np.linalg.trace(stored.noise),
        systematic=stored.systematic if with_covariances else np.linalg.trace(stored.systematic),
        slopes=stored.slopes[:, :slopes].copy(),
        gradients=stored.gradients[:, :slopes].copy(),
        means=means,
        covariances=centred.mT @ centred / centred.shape[1],
        misfit=stored.misfit,
        voxels=stored.voxels,
        sizes=stored.sizes,
        unexplained=stored.unexplained,
        sensitivities=stored.sensitivities,
        fluid=stored.fluid,
    )


def _region_file(source: Source) -> RegionFile:
    assert source.regions is not None
    return RegionFile.read(source.regions) if isinstance(source.regions, Path) else source.regions


def _statistics(source: Source) -> np.ndarray:
    """Without reading the rest of a file, unless it is faulty: `RegionFile` then says how."""
    if isinstance(source.regions, Path):
        faults = OSError, ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile
        with suppress(*faults), source.regions.open("rb") as file, np.load(file) as stored:
            return stored["statistics"]
    return _region_file(source).statistics


def _spread_over(protocols: np.ndarray, names: Sequence[str]) -> set[str]:
    """The scans that keep their covariances: evenly spaced by name, since a group often has a run of numbers."""
    chosen = set()
    for protocol in np.unique(protocols):
        members = sorted(compress(names, protocols == protocol))
        chosen |= {members[step * len(members) // _WITH_COVARIANCES] for step in range(_WITH_COVARIANCES)}
    return chosen


def _sources_under(root: Path, known: Collection[str]) -> list[Source]:
    """`cohort` leaves a log of each session that failed. Any result of that session is from an earlier run."""
    if not root.is_dir():
        raise InputError(f"{root} is not a folder. Give the output of `cohort`, or folders that `fit` wrote.")
    failed = {key_in(log.stem): f"`cohort` failed on it; see {log}" for log in sorted(root.glob("logs/sub-*.txt"))}
    sources = []
    for record in sorted(path for depth in range(_DEEPEST + 1) for path in root.glob("*/" * depth + RECORD)):
        is_hidden = any(part.startswith(".") for part in record.relative_to(root).parts)
        if not is_hidden:
            sources += [source for source in _sources_in(record.parent, root, known) if source.key not in failed]
    sources += [Source(key, name_of(key), {}, trouble=why) for key, why in failed.items() if key]
    if not sources:
        raise InputError(f"{root} holds no result of `cohort` or `fit`. Give a folder that one of them wrote.")
    return sources


def _sources_in(folder: Path, root: Path, known: Collection[str]) -> Iterator[Source]:
    """Those of one folder that has a record. There are none if another command wrote it."""

    def existing(name: str) -> Path | None:
        return folder / name if (folder / name).is_file() else None

    parts = (root.resolve().name, *folder.relative_to(root).parts)
    if record := whole_record(folder, "cohort"):
        key = key_in("_".join(folder.resolve().parts[-_DEEPEST:])) or ("", "")
        for stem, scan in record["scans"].items():
            prefix = scan["prefix"]
            regions = existing(f"{prefix}_regions.npz")
            atlas = existing(f"{prefix}_desc-labels_dwimap.nii.gz")
            yield Source.of(key, stem, read_json(folder / f"{prefix}_dwimap.json"), regions, atlas)
    elif record := whole_record(folder, "fit"):
        key = _key_of_fit(root.resolve().parts[-3:-1], parts, record, known)
        yield Source.of(key, name_of(key), record, existing("regions.npz"), existing("qc/labels.nii.gz"))
    elif read_json(folder / RECORD).get("command", "fit") in ("fit", "cohort"):
        key = key_in("_".join(parts)) or (parts[-1], "")
        yield Source(key, name_of(key), {}, trouble=f"{folder} is incomplete; fit it again")


def _key_of_fit(above: Sequence[str], parts: Sequence[str], record: dict[str, Any], known: Collection[str]) -> Key:
    """Whose result it is. `parts` name the folders from the given one down to it, and `above` two more before them.

    The first of these tells: a sub- in the folders, as in sub-01/ses-2; a folder that has a `known` subject's label, as
    in 01/noddi; a sub- in the name of the image that was fitted; the name of the result's own folder.
    """
    folders = (*above, *parts)
    if key := key_in("_".join(parts)) or key_in("_".join(folders)):
        return key
    for name in reversed(folders):
        if name in known:
            return name, ""
    image = Path(record.get("inputs", {}).get("dwi", [""])[0])
    return key_in(image.name) or (label_of(parts[-1], "sub"), "")


def key_in(text: str) -> Key | None:
    """From the last sub- and ses- in a name."""
    subjects, sessions = _labels("sub", text), _labels("ses", text)
    if not subjects:
        return None
    return subjects[-1], sessions[-1] if sessions else ""


def _labels(entity: str, text: str) -> list[str]:
    """What follows each `entity`- that starts a word, up to the next underscore, dot or hyphen."""
    return re.findall(rf"(?<![^\W_]){entity}-([^\W_][\w+]*?)(?=[_.-]|$)", text)
