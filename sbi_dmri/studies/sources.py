"""Finding the scans of a study among what `cohort` and `fit` wrote, and loading their regions."""

import json
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sbi_dmri.errors import InputError
from sbi_dmri.io.output.folder import RECORD, whole_record
from sbi_dmri.io.output.region_file import RegionFile
from sbi_dmri.io.tables.participants import Key, label_of, name_of
from sbi_dmri.studies.scans import ScanRegions, protocol_of

_WHOLE, _SLOPES = 24, 128  # how many scans of a protocol keep whole covariances; how many slopes all keep together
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
    def of(cls, key: Key, name: str, record: dict[str, Any], regions: Any, atlas: Any) -> "Source":
        """From the `record` of its fit, which may be of the first release."""
        try:
            repairs = sorted({repair["code"] for repair in record.get("repairs", [])})
            settings = {name: record.get(name) for name in _SETTINGS} | {"model": record["model"]}
            return cls(key, name, settings, record["noise"]["median_snr"], repairs, regions, atlas)
        except (KeyError, TypeError, AttributeError):
            return cls(key, name, {}, trouble="its record is damaged; fit it again")


def find_scans(folders: Sequence[Path], known: Collection[str]) -> list[Source]:
    """In the output of `cohort`, folders of `fit`, or folders that hold those. `known` are the subjects' labels."""
    sources = []
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder. Give the output of `cohort`, or folders that `fit` wrote.")
        logs = sorted(folder.glob("logs/sub-*.txt"))
        failed = {key_in(log.stem): f"`cohort` failed on it; see {log}" for log in logs}
        records = sorted(path for depth in range(4) for path in folder.glob("*/" * depth + RECORD))
        visible = [path.parent for path in records if "/." not in f"/{path.relative_to(folder).as_posix()}"]
        here = [source for path in visible for source in _sources(path, folder, known) if source.key not in failed]
        here += [Source(key, name_of(key), {}, trouble=why) for key, why in failed.items() if key]
        if not here:
            raise InputError(f"{folder} holds no result of `cohort` or `fit`. Give a folder that one of them wrote.")
        sources += here
    names = [source.name for source in sources]
    if len(set(names)) < len(names):
        doubled = next(name for name in names if names.count(name) > 1)
        raise InputError(
            f"Two results in {', '.join(map(str, folders[:3]))} are both of {doubled}. Keep one, or name their "
            "folders by session, as in sub-01_ses-2."
        )
    return sources


def load(sources: Sequence[Source]) -> tuple[list[ScanRegions], np.ndarray, dict[int, str], list[str]]:
    """The scans' regions, the index of each one's protocol, and the names of the regions and of the parameters."""
    scans: list[ScanRegions] = []
    known: list[np.ndarray] = []
    parameters: list[str] = []
    protocols = []
    names: dict[int, tuple[str, str]] = {}
    slopes = -(-_SLOPES // len(sources))
    for source in sources:
        stored = RegionFile.read(source.regions) if isinstance(source.regions, Path) else source.regions
        assert stored is not None
        if scans and list(stored.parameters) != parameters:
            raise InputError(f"{source.name} has other parameters than {sources[0].name}. Fit all with one prior.")
        parameters = list(map(str, stored.parameters))
        for label, name in zip(stored.labels.tolist(), stored.names.tolist(), strict=True):
            other, where = names.setdefault(label, (name, source.name))
            if other != name:
                raise InputError(
                    f"The region {label} is {name!r} in {source.name}, but {other!r} in {where}. Fit all with one "
                    "atlas and one table of names."
                )
        protocols.append(protocol_of(stored.statistics, known))
        scans.append(reduced(stored, protocols.count(protocols[-1]) <= _WHOLE, slopes))
    return scans, np.array(protocols), {label: name for label, (name, _) in names.items()}, parameters


def reduced(stored: RegionFile, whole: bool, slopes: int) -> ScanRegions:
    means = stored.draws.mean(1)
    centred = stored.draws - means[:, None]
    noise, systematic = (x if whole else np.trace(x, axis1=1, axis2=2) for x in (stored.noise, stored.systematic))
    return ScanRegions(
        {label: place for place, label in enumerate(stored.labels.tolist())},
        stored.statistics,
        stored.amplitudes,
        noise,
        systematic,
        stored.slopes[:, :slopes].copy(),
        stored.gradients[:, :slopes].copy(),
        means,
        centred.mT @ centred / centred.shape[1],
        stored.misfit,
    )


def _sources(path: Path, root: Path, known: Collection[str]) -> Iterator[Source]:
    def existing(name: str) -> Path | None:
        return path / name if (path / name).is_file() else None

    parts = (root.resolve().name, *path.relative_to(root).parts)
    if record := whole_record(path, "cohort"):
        key = key_in("_".join(path.resolve().parts[-3:])) or ("", "")
        for stem, scan in record["scans"].items():
            files = existing(f"{scan['prefix']}_regions.npz"), existing(f"{scan['prefix']}_desc-labels_dwimap.nii.gz")
            yield Source.of(key, stem, _json(path / f"{scan['prefix']}_dwimap.json"), *files)
    elif record := whole_record(path, "fit"):
        nearby = (*root.resolve().parts[-3:-1], *parts)  # for a folder such as sub-01/ses-2 or 01/noddi
        listed = next(((part, "") for part in reversed(nearby) if part in known), None)
        scanned = key_in(Path(record.get("inputs", {}).get("dwi", [""])[0]).name)
        key = (
            key_in("_".join(parts)) or key_in("_".join(nearby)) or listed or scanned or (label_of(parts[-1], "sub"), "")
        )
        yield Source.of(key, name_of(key), record, existing("regions.npz"), existing("qc/labels.nii.gz"))
    elif _json(path / RECORD).get("command", "fit") in ("fit", "cohort"):
        key = key_in("_".join(parts)) or (parts[-1], "")
        yield Source(key, name_of(key), {}, trouble=f"{path} is incomplete; fit it again")


def key_in(text: str) -> Key | None:
    """From the last sub- and ses- in a name."""
    subjects, sessions = (
        re.findall(rf"(?<![^\W_]){entity}-([^\W_][\w+]*?)(?=[_.-]|$)", text) for entity in ("sub", "ses")
    )
    return (subjects[-1], "".join(sessions[-1:])) if subjects else None


def _json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}
