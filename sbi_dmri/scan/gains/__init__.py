"""Changes of the receiver's gain: between files, series and echo times, and drift.

`runs` matches files by their b = 0 volumes, and `echoes` matches echo times by their noise. Within an echo time,
`mending` reduces each volume to one number (`levels`), and looks for change points in those (`course`), against what
anatomy and noise can explain (`steady_levels`). `fields` and `false_steps` put that search to further use.
"""

from sbi_dmri.scan.gains.echoes import equalise_echoes
from sbi_dmri.scan.gains.fields import FieldGains
from sbi_dmri.scan.gains.mending import mend_gains
from sbi_dmri.scan.gains.runs import inferred_gains, match_runs, run_gains

__all__ = ["FieldGains", "equalise_echoes", "inferred_gains", "match_runs", "mend_gains", "run_gains"]
