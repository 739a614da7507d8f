"""Checking the table of b-vectors, as a whole, against the image."""

import numpy as np

from sbi_dmri.findings import Finding, note
from sbi_dmri.scan.directions.continuity import SUITS, Continuity, measure_continuity, t_statistic
from sbi_dmri.scan.directions.flips import FLIPS, Frame, frames
from sbi_dmri.scan.grids import is_table
from sbi_dmri.scan.scan import Scan, Settings

# Paired t tests over tiles of the image, each with the null hypothesis that the best flip scores no higher. The
# critical values are judgement, and high because the best of 24 or 48 flips is tested.
_CONTINUOUS = 5.5  # against the mean of all flips
_BETTER_THAN_TABLE = 3.5
_BETTER_THAN_OTHER = 2  # against another flip, which is otherwise named too


def check_frame(scan: Scan, settings: Settings) -> Scan:
    if not settings.orientations or scan.protocol.bvecs is None or scan.image.to_steps is None:
        return scan
    if is_table(scan.mask.shape):
        return scan
    if any(finding.code == "series_flipped" and not finding.repaired for finding in scan.findings):
        return scan.having(_unchecked("its series disagree with each other"))
    # The first option is the table as it is.
    options = [(frame, flip) for frame in frames(scan.image.to_steps) for flip in range(len(FLIPS))]
    continuity = measure_continuity(scan, scan.protocol, np.array([frame.flips[flip] for frame, flip in options]))
    if continuity is None:
        return scan.having(_unchecked("there are too few voxels or directions, or all fibres are parallel"))
    scores = continuity.scores
    totals = scores.sum(1)
    best = int(np.argmax(totals >= totals.max() - 1e-6 * abs(totals.max())))  # the first, if they tie but for rounding
    if t_statistic(scores[best]) < _CONTINUOUS:
        return scan.having(_unchecked("fibres are not continuous enough under any flip"))
    if totals[0] >= SUITS * totals[best]:
        message = (
            "The b-vectors suit the fibres within the slice, but so thin an image cannot show whether the axis "
            "through it is flipped or swapped."
        )
        return scan if continuity.tested.all() else scan.having(note("frame_checked_in_plane", message))
    if t_statistic(scores[best] - scores[0]) < _BETTER_THAN_TABLE:
        return scan.having(_unchecked("a flip fits better, but by no more than chance could explain"))
    return scan.having(_flip_finding(options, continuity, best))


def _flip_finding(options: list[tuple[Frame, int]], continuity: Continuity, best: int) -> Finding:
    """It names the best flip, unless a simpler one, or one in the table's own frame, does about as well."""
    scores = continuity.scores
    totals = scores.sum(1)
    as_good = [options[index] for index in np.flatnonzero(t_statistic(scores[best] - scores) < _BETTER_THAN_OTHER)]
    frame, flip = as_good[0]
    names = [frame.name(other_flip) for other_frame, other_flip in as_good if other_frame is frame]
    message = (
        "The b-vectors do not suit the image, so peaks, ODFs and tracts will point the wrong way; scalar maps are "
        f"not affected. Fibres are more continuous with this change to every b-vector: {names[0]}. "
    )
    if len(names) > 1:
        message += f"This image cannot tell that from: {'; '.join(names[1:])}. "
    if not continuity.tested.all():
        message += "It is too thin to show a swap with the axis through its slices. "
    message += (
        "Nothing was changed. Make the change in your table (x, y and z are the rows of a .bvec, or the first three "
        "columns of an MRtrix table), and run again."
        if frame.kind == "table"
        else "Nothing was changed. The image is oblique to its table, so convert it to NIfTI with a .bvec, and "
        "inspect that to learn which rows to change."
    )
    figures = {
        "flip": names[0],
        "alternatives": names[1:],
        "matrix": frame.flips[flip].tolist(),
        "continuity_ratio": float(totals[0] / totals[best]),
        "standard_errors": float(t_statistic(scores[best] - scores[0])),
    }
    return Finding("table_flipped", message, figures)


def _unchecked(reason: str) -> Finding:
    return note("frame_unchecked", f"The table of b-vectors could not be checked against the image: {reason}.")
