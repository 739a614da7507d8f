"""Changes of the receiver's gain: between files, series and echo times, and drift."""

from sbi_dmri.scan.gains.echoes import equalise_echoes
from sbi_dmri.scan.gains.fields import FieldGains
from sbi_dmri.scan.gains.mending import mend_gains
from sbi_dmri.scan.gains.runs import inferred_gains, match_runs, run_gains

__all__ = ["FieldGains", "equalise_echoes", "inferred_gains", "match_runs", "mend_gains", "run_gains"]
