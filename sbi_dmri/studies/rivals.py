"""Findings on explanations that the data cannot tell apart: an artefact and a change, or two parameters."""

from collections.abc import Iterator, Mapping
from itertools import compress
from typing import Any

import numpy as np

from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding, listed, note
from sbi_dmri.studies.effects import Effects
from sbi_dmri.studies.explanations import ARTEFACT, NONE
from sbi_dmri.studies.scans import stacked
from sbi_dmri.studies.sources import Loaded

# All are judgement.
_RIVAL_PROBABILITY = 0.1  # from which a second explanation matters
_DIFFERS = 0.05  # the probability of `NONE` below which something differs in a region
_LEAST_SHELL_GAIN = 1.5  # the factor by which a shell must help, to be advised

_SHAPES = {1: "linear", -0.5: "planar", 0: "spherical"}


def rival_findings(effects: Effects, loaded: Loaded) -> Iterator[Finding]:
    if old := [source.name for source in compress(loaded.sources, (not x.has_sensitivities for x in loaded.scans))]:
        message = (
            f"Release 0.2 fitted {listed(old)}, and did not record how noise, blur and spread act on their regions. So "
            "a difference in blur may pass for an effect. To allow for it, fit them again with --overwrite."
        )
        yield note("sensitivities_missing", message, {"scans": old})
    yield from _artefacts(effects, loaded.names)
    yield from _explanations_undecided(effects, loaded)


def _artefacts(effects: Effects, names: Mapping[int, str]) -> Iterator[Finding]:
    """For each term, one finding on those of whole scans, and one on those that a changed region may have by itself."""
    for term, scan_wide in effects.scan_wide.items():
        shared, own = [], {}
        for label, by_term in effects.effects.items():
            explanations = by_term[term].explanations
            of_own, fault = by_term[term].local_artefact()
            if effects.changed[label, term] and of_own >= _RIVAL_PROBABILITY:
                own[names[label]] = fault
            elif explanations[NONE] < _DIFFERS and explanations[ARTEFACT] - of_own >= _RIVAL_PROBABILITY:
                shared.append(names[label])
        if shared:
            fault = scan_wide.likeliest
            message = (
                f"What goes with {term} in {listed(shared)} may be an artefact of whole scans: {fault} would give "
                f"{'' if scan_wide.is_enough else 'much of '}this effect. That is allowed for, so a change of all "
                "tissue that looks the same may be missed. Compare scanners, motion and preprocessing."
            )
            yield Finding("artefact_possible", message, {"term": term, "regions": shared, "fault": fault})
        if own:
            region, fault = next(iter(own.items()))
            message = (
                f"What goes with {term} in {listed(list(own))} may be a local artefact: in {region}, {fault} would "
                "give this effect. The intervals do not allow for that. Look for slices that dropped out."
            )
            yield Finding("local_artefact_possible", message, {"term": term, "faults": own})


def _explanations_undecided(effects: Effects, loaded: Loaded) -> Iterator[Finding]:
    """One for each pair of parameters that rival each other somewhere. The advice is for the first such region."""
    for (first, second), places in _rivals(effects).items():
        pair = loaded.parameters[first], loaded.parameters[second]
        where = listed([f"{loaded.names[label]} ({term})" for label, term in places])
        first_label, _ = places[0]
        shell = _telling_shell(loaded, first_label, pair)
        message = f"These data cannot tell a change in {pair[0]} from one in {pair[1]}, in {where}. {_advice(shell)}"
        yield Finding("explanations_undecided", message, {"parameters": pair, "where": places, "shell": shell})


def _rivals(effects: Effects) -> dict[tuple[int, int], list[tuple[int, str]]]:
    """Under the indices of two parameters, the labels and terms of the changes that either might explain."""
    rivals: dict[tuple[int, int], list[tuple[int, str]]] = {}
    for label, by_term in effects.effects.items():
        for term, effect in by_term.items():
            ranked = effect.ranked_parameters
            if not effects.changed[label, term] or len(ranked) < 2:
                continue
            runner_up, best = ranked[-2:]
            if effect.explanations[runner_up] >= _RIVAL_PROBABILITY:
                rivals.setdefault((min(runner_up, best), max(runner_up, best)), []).append((label, term))
    return rivals


def _telling_shell(loaded: Loaded, label: int, pair: tuple[str, str]) -> dict[str, Any] | None:
    """The fields of the `Advice` for the commonest protocol and a region's mean tissue.

    It is None if no scan of that protocol has the region, and for a user's own model, whose code a study does not run.
    """
    from sbi_dmri.simulators.catalogue import built_in
    from sbi_dmri.studies.telling_shell import protocol_of_shells, telling_shell

    is_commonest = loaded.protocols == np.bincount(loaded.protocols).argmax()
    scans = [scan for scan in compress(loaded.scans, is_commonest) if label in scan.places]
    if not scans:
        return None
    tissue = dict(zip(loaded.parameters, stacked(scans, label, "means").mean(0).tolist(), strict=True))
    shells = scans[0].shells
    settings = loaded.sources[0].settings
    prior = {name: [x["low"], x["high"]] if "low" in x else x["value"] for name, x in settings["prior"].items()}
    try:
        kind = built_in(settings["model"])
        model = kind(protocol_of_shells(shells), prior, settings["free_water_diffusivity"], settings["model_options"])
        return vars(telling_shell(model, shells, tissue, pair))
    except InputError:
        return None


def _advice(shell: Mapping[str, Any] | None) -> str:
    if shell is None:
        return "More subjects or a richer protocol would help."
    if shell["gain"] < _LEAST_SHELL_GAIN:
        return "No further shell would help much, but more subjects would."
    timing = f" and Δ = {shell['big_delta']:g} ms" if shell["big_delta"] else ""
    return (
        f"A {_SHAPES[shell['bshape']]} shell at b = {shell['b']:.0f} s/mm²{timing} would tell them apart best; "
        "`sbi-dmri design` scores a protocol that has it."
    )
