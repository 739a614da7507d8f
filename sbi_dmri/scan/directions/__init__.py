"""Whether the gradient table describes the volumes."""

from sbi_dmri.scan.directions.consistency import check_against_table
from sbi_dmri.scan.directions.frame import check_frame
from sbi_dmri.scan.directions.mending import mend_directions
from sbi_dmri.scan.directions.nonlinearity import NominalGradients, allow_for_nonlinearity, check_field
from sbi_dmri.scan.directions.references import note_references, reference_findings

__all__ = [
    "NominalGradients",
    "allow_for_nonlinearity",
    "check_against_table",
    "check_field",
    "check_frame",
    "mend_directions",
    "note_references",
    "reference_findings",
]
