"""Which runs of a session are fitted together."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from sbi_dmri.errors import InputError
from sbi_dmri.io.gradients.reading import Tables
from sbi_dmri.io.images.opening import open_image

Entities = dict[str, str]
_PARTS_DIFFER_IN = ("acq", "dir", "run", "echo")
_VERSIONS_DIFFER_IN = ("space", "res", "desc", "part")


@dataclass(frozen=True)
class Run:
    """`identifiers` are its MultipartIDs, and `encoding` its phase-encoding direction."""

    image: Path
    entities: Entities
    tables: Tables
    identifiers: list[str]
    encoding: str

    def without(self, keys: Iterable[str]) -> frozenset[tuple[str, str]]:
        """Its entities but for `keys`. An image that names no part is a magnitude."""
        return frozenset(pair for pair in ({"part": "mag"} | self.entities).items() if pair[0] not in keys)


def by_scan(runs: Sequence[Run]) -> list[tuple[str, list[Run]]]:
    """Runs that share a MultipartID, with it; and with "", those that differ only in acq, dir, run or echo."""
    tagged = defaultdict(list)
    for run in runs:
        for identifier in run.identifiers or [""]:
            tagged[identifier].append(run)
    scans = []
    for identifier, members in tagged.items():
        # One run in two spaces, or as its magnitude and its real part, has one tag; joined, it would count twice.
        has_versions = len({run.without(_VERSIONS_DIFFER_IN) for run in members}) < len(members)
        groups = defaultdict(list)
        for run in members:
            version = run.without(()) - run.without(_VERSIONS_DIFFER_IN if has_versions else ())
            groups[version if identifier else run.without(_PARTS_DIFFER_IN)].append(run)
        scans += [(identifier, group) for group in groups.values()]
    return scans


def by_grid(runs: list[Run]) -> list[list[Run]]:
    """Those whose voxels coincide, by the test that joining them applies."""
    try:
        grids = [open_image(run.image).grid for run in runs]
    except InputError:  # reading the scan will say what is wrong with it
        return [runs]
    groups: dict[int, list[Run]] = {}
    for index, run in enumerate(runs):
        for first, group in groups.items():
            try:
                grids[first].require(grids[index], run.image)
            except InputError:
                continue
            group.append(run)
            break
        else:
            groups[index] = [run]
    return list(groups.values())


def shared_entities(runs: Sequence[Run]) -> Entities:
    return {key: label for key, label in runs[0].entities.items() if all(r.entities.get(key) == label for r in runs)}
