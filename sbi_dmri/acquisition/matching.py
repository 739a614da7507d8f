"""When two protocols are the same to a posterior: up to volume order, rotation and jitter."""

from dataclasses import dataclass

import numpy as np

from sbi_dmri.acquisition.harmonics import supported_order, unevenness
from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.acquisition.shared_s0 import SharedS0
from sbi_dmri.acquisition.shells import Shell

# All judgement. Cache keys depend on them.
B_TOLERANCE = 0.01  # relative; it bounds the bias that sharing a posterior puts on diffusivities
TIME_TOLERANCE = 0.01  # relative
SPACING_TOLERANCE = 0.05  # in `unevenness`
_SHAPE_TOLERANCE = 0.02  # in β
_SAME_DIRECTION = np.radians(2)


@dataclass(frozen=True)
class _Outline:
    """What a posterior sees of a shell."""

    b: float
    bshape: float
    n: int
    order: int
    unevenness: tuple[float, ...]
    times: tuple[float, ...]


def _outline(protocol: Protocol, shell: Shell, b_scale: float, timed: bool) -> _Outline:
    times: tuple[float, ...] = (shell.small_delta or 0.0, shell.big_delta or 0.0) if timed else ()
    if len(protocol.echoes) > 1:
        times += (shell.te or 0.0,)
    if protocol.bvecs is None or shell.bshape == 0:
        return _Outline(shell.b * b_scale, shell.bshape, len(shell), 0, (0, 0), times)
    axes = protocol.bvecs[shell.volumes]
    return _Outline(shell.b * b_scale, shell.bshape, len(shell), supported_order(axes, 4), unevenness(axes), times)


def _reference_counts(protocol: Protocol) -> list[int]:
    return [len(references) for references in protocol.echo_references]


def _echo_times(protocol: Protocol) -> list[float]:
    """All of them, even those without a shell, if the model reads them."""
    if not isinstance(protocol, SharedS0) or protocol.te is None:
        return []
    return [round(float(protocol.te[echo].mean()), 2) for echo in protocol.plain.echoes]


def _weighted_references(protocol: Protocol) -> np.ndarray:
    """The b and the anisotropy of each echo time's references, in ms/µm², if any are well above b = 0."""
    groups = protocol.reference_groups if protocol.is_weighted_reference.any() else []
    return np.ravel([(protocol.b[group].mean(), protocol.reference_anisotropy(group)) for group in groups])


def _repetition(protocol: Protocol) -> int:
    """How many weighted volumes typically share a direction, across shells."""
    if protocol.bvecs is None:
        return 1
    axes = protocol.bvecs[~protocol.is_b0]
    return int(np.median((np.abs(axes @ axes.T) > np.cos(_SAME_DIRECTION)).sum(1)))


def sharing_signature(protocol: Protocol, across_shells: bool) -> dict[str, int]:
    """What must be equal besides `signature`, for a summary that reads directions `across_shells`.

    It is apart because the cache's keys hash it with the model, and `signature` after that.
    """
    return {"repetition": _repetition(protocol)} if across_shells else {}


def signature(protocol: Protocol, b_scale: float, timed: bool) -> list[object]:
    """A rounded description, equal for two protocols only if `difference` finds none.

    `b_scale` multiplies b; `timed` says whether δ and Δ matter to the model.
    """
    echo_times = _echo_times(protocol)
    protocol = protocol.plain
    rows: list[object] = [protocol.bvecs is None, _reference_counts(protocol)]
    reference_b = float(protocol.b[protocol.is_b0].sum()) / max(protocol.is_b0.sum(), 1)
    rows.append(round(reference_b / B_TOLERANCE))
    for shell in protocol.shells:
        outline = _outline(protocol, shell, b_scale, timed)
        spacing = [round(value / SPACING_TOLERANCE) for value in outline.unevenness]
        times = [round(np.log1p(time) / TIME_TOLERANCE * 4) for time in outline.times]
        log_b = round(np.log(outline.b) / B_TOLERANCE)
        rows.append([outline.bshape, outline.n, outline.order, spacing, [log_b, *times]])
    rows += [round(np.log(te) / TIME_TOLERANCE) for te in echo_times]
    return rows + [round(value / B_TOLERANCE) for value in _weighted_references(protocol).tolist()]


def difference(
    trained: Protocol, scan: Protocol, b_ratio: float, timed: bool, across_shells: bool = False
) -> str | None:
    """The first way in which `scan`, its b multiplied by `b_ratio`, is not the `trained` protocol."""
    if _echo_times(trained) or _echo_times(scan):
        first, second = (_echo_times(SharedS0(protocol)) for protocol in (trained, scan))
        if len(first) != len(second) or not np.allclose(first, second, rtol=TIME_TOLERANCE):
            return f"it has the echo times {first} ms and the scan has {second}"
    trained, scan = trained.plain, scan.plain
    if (trained.bvecs is None) != (scan.bvecs is None):
        return "one has gradient directions and the other is direction-averaged"
    if len(trained.shells) != len(scan.shells):
        return f"it has {len(trained.shells)} shells and the scan has {len(scan.shells)}"
    for ours, theirs in zip(trained.shells, scan.shells, strict=True):
        a, b = _outline(trained, ours, 1, timed), _outline(scan, theirs, b_ratio, timed)
        where = f"its shell at b = {ours.bval:.0f}"
        if abs(np.log(a.b / b.b)) > B_TOLERANCE:
            scaled = "" if b_ratio == 1 else f", scaled by {b_ratio:.3g} for the other free-water diffusivity"
            return f"{where} is at b = {1000 * b.b:.0f} in the scan{scaled}"
        if abs(a.bshape - b.bshape) > _SHAPE_TOLERANCE:
            return f"{where} has shape {a.bshape:g} and the scan's has {b.bshape:g}"
        if a.n != b.n:
            return f"{where} has {a.n} volumes and the scan's has {b.n}"
        if len(a.times) != len(b.times) or not np.allclose(a.times, b.times, rtol=TIME_TOLERANCE):
            return f"{where} has timings {a.times} ms and the scan's has {b.times}"
        if a.order != b.order or not np.allclose(a.unevenness, b.unevenness, atol=SPACING_TOLERANCE):
            return f"{where} has its directions spread differently from the scan's"
    if _reference_counts(trained) != _reference_counts(scan):
        return f"it has {_reference_counts(trained)} b = 0 volumes and the scan has {_reference_counts(scan)}"
    low = [float(p.bvals[p.is_b0].mean()) if p.is_b0.any() else 0.0 for p in (trained, scan)]
    if abs(low[0] - low[1]) > 1000 * B_TOLERANCE:
        return f"its reference volumes have b = {low[0]:.0f} and the scan's have {low[1]:.0f}"
    weighting = [_weighted_references(protocol) for protocol in (trained, scan)]
    if len(weighting[0]) == len(weighting[1]) and not np.allclose(weighting[0], weighting[1], atol=B_TOLERANCE):
        return "its reference volumes are weighted along other directions, or at other echo times, than the scan's"
    if sharing_signature(trained, across_shells) != sharing_signature(scan, across_shells):
        return "its shells share their directions differently"
    return None
