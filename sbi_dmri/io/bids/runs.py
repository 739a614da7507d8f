"""The runs of a session, and which of them are fitted together."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sbi_dmri.errors import InputError
from sbi_dmri.io.bids.filters import Filter
from sbi_dmri.io.bids.layout import IMAGE_EXTENSIONS, Entities, Session, files_in, inherited
from sbi_dmri.io.gradients.sources import PER_VOLUME, Tables
from sbi_dmri.io.images.opening import open_image
from sbi_dmri.io.tables.text import read_json_object

_RUNS_DIFFER_IN = ("acq", "dir", "run", "echo")  # those of one scan
_VERSIONS_DIFFER_IN = ("space", "res", "desc", "part")  # those of one run


@dataclass(frozen=True)
class Run:
    image: Path
    entities: Entities
    tables: Tables
    multipart_ids: list[str]
    phase_encoding: str

    def identity(self, ignoring: Collection[str] = ()) -> frozenset[tuple[str, str]]:
        """Its entities, to compare runs by. An image that names no part is a magnitude."""
        entities = {"part": "mag"} | self.entities
        return frozenset((key, label) for key, label in entities.items() if key not in ignoring)


def find_runs(root: Path, session: Session, selection: Filter) -> list[Run]:
    runs = []
    for image, entities in files_in(root / session.folder, "dwi", IMAGE_EXTENSIONS).items():
        if entities.get("part") in ("phase", "imag") or not selection.allows_name(image, entities):
            continue
        sidecars = tuple(inherited(root, image, entities, "json"))
        fields = {key: value for sidecar in sidecars for key, value in read_json_object(sidecar).items()}
        if not selection.allows_fields(fields):
            continue
        candidates = {name: inherited(root, image, entities, name) for name in ("bval", "bvec", *PER_VOLUME)}
        tables = Tables(**{name: paths[-1] for name, paths in candidates.items() if paths}, sidecars=sidecars)
        runs.append(Run(image, entities, tables, _multipart_ids(fields), str(fields.get("PhaseEncodingDirection"))))
    return runs


def _multipart_ids(fields: dict[str, Any]) -> list[str]:
    stated = fields.get("MultipartID")
    ids = stated if isinstance(stated, list) else [stated]
    return [str(each) for each in ids if each not in (None, "", "n/a")]


def by_scan(runs: Sequence[Run]) -> list[tuple[str, list[Run]]]:
    """Runs that share a MultipartID, with it; and with "", those that differ only in acq, dir, run or echo."""
    by_id = defaultdict(list)
    for run in runs:
        for multipart_id in run.multipart_ids or [""]:
            by_id[multipart_id].append(run)
    scans = []
    for multipart_id, members in by_id.items():
        # One run in two spaces, or as its magnitude and its real part, has one ID; joined, it would count twice.
        has_versions = have_twins(members, ignoring=_VERSIONS_DIFFER_IN)
        groups = defaultdict(list)
        for run in members:
            if not multipart_id:
                key = run.identity(ignoring=_RUNS_DIFFER_IN)
            elif has_versions:
                key = run.identity() - run.identity(ignoring=_VERSIONS_DIFFER_IN)
            else:
                key = frozenset()
            groups[key].append(run)
        scans += [(multipart_id, group) for group in groups.values()]
    return scans


def by_grid(runs: list[Run]) -> list[list[Run]]:
    """Those whose voxels coincide with the first of their group, as joining them requires."""
    try:
        grids = [open_image(run.image).grid for run in runs]
    except InputError:  # reading the scan will say what is wrong with it
        return [runs]
    groups: dict[int, list[Run]] = {}  # by the index of the first
    for index, run in enumerate(runs):
        first = next((first for first in groups if grids[first].coincides(grids[index])), index)
        groups.setdefault(first, []).append(run)
    return list(groups.values())


def have_twins(runs: Sequence[Run], ignoring: Collection[str] = ()) -> bool:
    """Whether any two have the same entities."""
    return len({run.identity(ignoring) for run in runs}) < len(runs)


def shared_entities(runs: Sequence[Run]) -> Entities:
    first, *others = (run.entities for run in runs)
    return {key: label for key, label in first.items() if all(other.get(key) == label for other in others)}
