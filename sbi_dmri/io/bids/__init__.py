"""The diffusion scans of a BIDS dataset, raw or QSIPrep's.

`layout` knows the standard's folders, file names and inheritance. `runs` finds a session's images, as far as `filters`
allow, and groups those that are one scan. `dataset` makes each group an `Acquisition`, with a name and a mask.
"""

from sbi_dmri.io.bids.dataset import SOURCE, Acquisition, acquisitions, is_selected
from sbi_dmri.io.bids.filters import Filter, read_filter
from sbi_dmri.io.bids.layout import Session, sessions

__all__ = ["SOURCE", "Acquisition", "Filter", "Session", "acquisitions", "is_selected", "read_filter", "sessions"]
