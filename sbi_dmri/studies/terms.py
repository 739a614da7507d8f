"""One term's effect on all regions: first what they share, and then each one's own."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from sbi_dmri.studies.amplitudes import ProtocolScans, RegionAmplitudes
from sbi_dmri.studies.comparisons import Comparison, RegionPlan, plan_comparisons, plan_regions
from sbi_dmri.studies.contrasts import Contrast, contrast_of
from sbi_dmri.studies.evidence import RegionScores
from sbi_dmri.studies.explanations import Effect
from sbi_dmri.studies.misfits import excess_misfits, misfits_p_value
from sbi_dmri.studies.scan_wide import Difference, ScanWide, infer
from sbi_dmri.studies.scans import ScanRegions

# Both are judgement.
_FEWEST_DOF = 1.5  # of a protocol's own regression; with fewer, its artefacts keep their prior
_MOST_REGIONS = 64  # that the artefacts are inferred from; more add little, since their errors are correlated


@dataclass(frozen=True)
class TermEffects:
    """As in `Effects`, for one term."""

    effects: dict[int, Effect]
    scan_wide: ScanWide | None
    is_confounded: bool


class Estimator:
    """It prepares the regions once, for any design. A region is tested in the scans that have it."""

    def __init__(
        self, scans: Sequence[ScanRegions], protocols: np.ndarray, subjects: np.ndarray, deviations: np.ndarray
    ) -> None:
        self._scans = scans
        self._protocol_of = protocols
        self._subjects = subjects
        self._subject_of = np.unique(subjects, return_inverse=True)[1]
        self._protocols = [ProtocolScans(scans, protocols == protocol) for protocol in range(protocols.max() + 1)]
        labels = sorted({label for scan in scans for label in scan.places})
        self._regions = {label: RegionScores(scans, self._protocols, label, deviations) for label in labels}
        self._misfits = list(map(excess_misfits, scans))

    def plan(self, design: pd.DataFrame) -> tuple[list[RegionPlan], dict[int, str]]:
        """As `plan_regions`."""
        return plan_regions(self._scans, design, self._subjects, self._protocol_of)

    def effects(
        self, design: pd.DataFrame, plans: Sequence[RegionPlan], terms: Iterable[str]
    ) -> dict[str, TermEffects]:
        of_all_scans = plan_comparisons(design, self._subjects, self._protocol_of)
        found = {}
        for term in terms:
            index = list(design.columns[1:]).index(term)
            comparisons = {label: plan.comparisons[index] for plan in plans for label in plan.labels}
            if isinstance(of_all_scans, str):  # so no region has a plan
                found[term] = TermEffects({}, None, is_confounded=False)
            else:
                found[term] = self._term_effects(of_all_scans[index], dict(sorted(comparisons.items())), index)
        return found

    def _term_effects(self, whole: Comparison, comparisons: Mapping[int, Comparison], term: int) -> TermEffects:
        """From the comparison of the `whole` study, and that of each region."""
        column = whole.design[:, term + 1]
        scan_wide = [self._scan_wide(protocol, whole, term) for protocol in range(len(self._protocols))]
        effects = {
            label: self._effect(label, each, column, whole.span, scan_wide) for label, each in comparisons.items()
        }
        weightiest = np.bincount(self._protocol_of, whole.contrast.weights * column).argmax()
        is_confounded = not all(each.within_protocols for each in comparisons.values())
        return TermEffects(effects, scan_wide[weightiest] if whole.within_protocols else None, is_confounded)

    def _scan_wide(self, protocol: int, comparison: Comparison, term: int) -> ScanWide:
        """From the term's regression in that protocol's scans alone, since its shells are its own."""
        scans = self._protocols[protocol]
        tissue = [region.amplitudes[protocol] for region in self._regions.values() if protocol in region.amplitudes]
        tissue = tissue[:: len(tissue) // _MOST_REGIONS + 1]
        fluid = scans.fluid()

        @cache
        def contrast_in(members: bytes) -> Contrast | None:
            rows = np.frombuffer(members, bool)
            if rows.sum() <= _FEWEST_DOF:
                return None
            contrast = contrast_of(comparison.design[rows], self._subject_of[rows], term + 1)
            return contrast if contrast and contrast.dof >= _FEWEST_DOF else None

        def difference(region: RegionAmplitudes) -> Difference | None:
            contrast = contrast_in(region.members.tobytes())
            if contrast is None:
                return None
            errors = np.zeros((self._subject_of.max() + 1, region.values.shape[1]))
            errors[np.unique(self._subject_of[region.members])] = comparison.span * contrast.errors(region.values)
            weights = comparison.span * contrast.weights
            shared = tissue[0].slopes.shape[2]
            return Difference.of(region, scans.artefacts, weights, errors, contrast.dof, shared, region is not fluid)

        differences = map(difference, [*tissue, fluid] if fluid else tissue)
        return infer([each for each in differences if each], scans.artefacts)

    def _effect(
        self, label: int, comparison: Comparison, column: np.ndarray, whole_span: float, scan_wide: Sequence[ScanWide]
    ) -> Effect:
        region = self._regions[label]
        contrast, span = comparison.contrast, comparison.span
        if comparison.within_protocols:
            evidence = region.within_protocols(contrast, column[region.members], whole_span, scan_wide)
        else:
            evidence = region.across_protocols(contrast)
        places = [(index, self._scans[index].places[label]) for index in np.flatnonzero(region.members).tolist()]
        excess = [self._misfits[index][place] for index, place in places]
        voxels = np.array([self._scans[index].voxels[place] for index, place in places])
        return Effect(evidence, span, misfits_p_value(excess, voxels, contrast, span))
