"""What differs in all regions at once along a term: an artefact of the scans, a change of all tissue, or nothing.

An artefact is much the same in every region, whereas most disease is not (compare Gagnon-Bartsch and Speed 2012). So
the difference d_r in the amplitudes of region r is modelled as

    d_r = A_r α + J_r γ + [A_r J_r] g + u_r + J_r δ_r + e_r.

α are the artefacts, and γ is a change that all tissue shares. Without γ, a disease of the whole brain would be taken
for an artefact. g is what the subjects happen to differ by in all their regions, and e_r in this one. u_r is the
unevenness of α and γ. δ_r is a change of the region's own, which most regions lack.

`difference` prepares each region. `hypotheses` lists the sizes that α and γ may have. Under each, `variational`
finds which regions have changed, a normal posterior of α, and a bound on the evidence. `posterior` averages them.
"""

from sbi_dmri.studies.scan_wide.difference import Difference
from sbi_dmri.studies.scan_wide.posterior import DRAWS, ScanWide, infer

__all__ = ["DRAWS", "Difference", "ScanWide", "infer"]
