"""Telling of reference volumes that are weighted."""

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.findings import Finding
from sbi_dmri.scan.scan import Scan, Settings


def note_references(scan: Scan, settings: Settings) -> Scan:
    return scan.having(*reference_findings(scan.protocol, settings.repair))


def reference_findings(protocol: Protocol, repair: bool = True) -> list[Finding]:
    """No sample is changed, so the same references serve when repairs are off."""
    bvals = protocol.bvals[protocol.is_weighted_reference]
    if not len(bvals):
        return []
    span = "–".join(dict.fromkeys(f"{b:.0f}" for b in (bvals.min(), bvals.max())))
    if not protocol.has_usual_references:
        cause = "As the b = 0 threshold asks,"
    elif len(protocol.echoes) > 1:
        cause = "There is no b = 0 volume at some echo time, so"
    else:
        cause = "There is no b = 0 volume, so"
    message = (
        f"{cause} the {len(bvals)} volume(s) at b = {span} s/mm² serve as references, and are modelled at their "
        "true b. The SNR is theirs."
    )
    if protocol.has_usual_references:
        message += " --b0-threshold overrides this."
    figures = {"b": float(bvals.mean()), "volumes": len(bvals)}
    return [Finding("reference_above_zero", message, figures, "note", repair and protocol.has_usual_references)]
