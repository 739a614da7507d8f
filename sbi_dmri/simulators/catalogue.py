"""The built-in models and what each asks of a protocol. Free of torch, so that `inspect` is quick."""

from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import TYPE_CHECKING

import numpy as np

from sbi_dmri.acquisition.harmonics import supported_order
from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.acquisition.shells import cluster
from sbi_dmri.errors import InputError

if TYPE_CHECKING:
    from sbi_dmri.simulators.model import Model

# The rules of thumb here and in `MODELS` are judgement.
_B_SLACK = 0.97  # a b-value that is within this factor of a limit meets it
_CLOSE_ECHOES = 20  # ms, between the first and the last


@dataclass(frozen=True)
class _Entry:
    """Where a model lives, what it needs of a protocol, and which parameters suffer from each lack.

    Attributes:
        location: its module in `models`, and its class.
        few_shells: the fewest distinct shells that will do, and the parameters that suffer with fewer.
        low_b: the least b, in s/mm², that the highest shell must reach, and those that suffer below it.
        high_b: the b above which tissue departs from the model, and those that suffer there.
        one_time, no_directions, close_echoes: those that suffer from each.
    """

    location: str
    timed: bool = False
    needs_directions: bool = False
    needs_te: bool = False
    few_shells: tuple[int, str] = (1, "")
    low_b: tuple[float, str] = (0, "")
    high_b: tuple[float, str] = (np.inf, "")
    one_time: str = ""
    no_directions: str = ""
    close_echoes: str = ""


_WHITE = "f D_a D_e_par D_e_perp"
_SOMA = "f_n f_s f_e D_n C_s r_s"
_FASCICLES = "f_w f_h D_h K_h " + " ".join(
    f"{name}_{j}" for j in "123" for name in ("f", "cAD", "cRD", "cMD", "cFA", "cHEI")
)
_STANDARD = _Entry("standard.Standard", few_shells=(2, f"{_WHITE} f_w"), low_b=(1800, _WHITE), no_directions="p2")
_SANDI = _Entry("sandi.Sandi", timed=True, few_shells=(3, _SOMA), low_b=(3000, "f_s f_e C_s r_s"), no_directions="p2")
MODELS = {
    "standard": _STANDARD,
    "standard_t2": replace(_STANDARD, location="standard_t2.StandardT2", needs_te=True, close_echoes="f f_w T2_a T2_e"),
    "noddida": _Entry("noddida.Noddida", few_shells=(2, _WHITE), low_b=(1800, _WHITE), no_directions="c2 odi"),
    "noddi": _Entry("noddi.Noddi", few_shells=(2, "ndi fwf"), low_b=(1500, "ndi"), no_directions="odi"),
    "dti": _Entry("dti.Dti", needs_directions=True, high_b=(1500, "fa md ad rd"), no_directions="fa ad rd"),
    "diamond": _Entry("diamond.Diamond", needs_directions=True, few_shells=(2, _FASCICLES)),
    "diamond_m2": _Entry("diamond.DiamondM2", needs_directions=True, few_shells=(3, _FASCICLES)),
    "multitensor": _Entry("multitensor.MultiTensor", needs_directions=True, few_shells=(2, _FASCICLES)),
    "sandi": _SANDI,
    "sandi_radius": replace(_SANDI, location="sandi.SandiRadius", one_time="r_s D_s"),
    "nexi": _Entry(
        "nexi.Nexi", timed=True, few_shells=(3, "f_n D_n D_e t_ex"), low_b=(3000, "f_n D_n t_ex"), one_time="t_ex"
    ),
    "sandix": _Entry(
        "sandix.Sandix",
        timed=True,
        few_shells=(4, f"{_SOMA} D_e t_ex"),
        low_b=(3000, f"{_SOMA} t_ex"),
        one_time="t_ex f_s f_e D_e",
    ),
}


@dataclass
class Suitability:
    """A rule of thumb on a model and a protocol: whether it runs, and which parameters to doubt."""

    usable: bool = True
    reasons: list[str] = field(default_factory=list)
    affected: list[str] = field(default_factory=list)


def built_in(name: str) -> "type[Model]":
    if name not in MODELS:
        raise InputError(
            f"There is no model named {name!r}. Choose from {', '.join(MODELS)}, or give your own as FILE.py:CLASS."
        )
    module, _, attribute = MODELS[name].location.partition(".")
    return getattr(import_module(f"sbi_dmri.simulators.models.{module}"), attribute)


def is_built_in(model_type: "type[Model]") -> bool:
    return model_type.name in MODELS and built_in(model_type.name) is model_type


def suitability(name: str, protocol: Protocol) -> Suitability:
    entry = MODELS[name]
    if obstacle := _obstacle(entry, protocol.plain):
        return Suitability(False, [obstacle])
    lacks = _lacks(entry, protocol.plain)
    affected = dict.fromkeys(parameter for parameters in lacks.values() for parameter in parameters)
    return Suitability(True, list(lacks), list(affected))


def _obstacle(entry: _Entry, protocol: Protocol) -> str | None:
    """Why the model cannot run, if it cannot."""
    n_echoes = len(protocol.echoes)
    if entry.needs_te and n_echoes < 2:
        return "it needs several echo times"
    if not entry.needs_te and n_echoes > 1 and len(protocol.reference_groups) < n_echoes:
        return "an echo time has no b = 0 volume"
    if entry.timed and not protocol.has_timing:
        return "the pulse timings δ and Δ are missing"
    if entry.timed and not all(shell.is_linear for shell in protocol.shells):
        return "it holds for linear encoding only"
    if entry.needs_directions and protocol.bvecs is None:
        return "it needs gradient directions"
    return None


def _lacks(entry: _Entry, protocol: Protocol) -> dict[str, list[str]]:
    """Each lack of the protocol that matters to the model, and the parameters that suffer from it."""
    shells = protocol.shells
    b = np.array([shell.b for shell in shells])
    levels = {int(index): level for level, group in enumerate(cluster(b)) for index in group}
    times = [(shell.small_delta, shell.big_delta) if entry.timed else () for shell in shells]
    n_shells = len({(levels[i], shell.bshape, times[i]) for i, shell in enumerate(shells)})
    highest = 1000 * b.max()
    te_range = 0 if protocol.te is None else np.ptp(protocol.te)
    is_oriented = protocol.bvecs is not None and supported_order(protocol.bvecs[~protocol.is_b0], 2) == 2
    fewest, least_b, most_b = entry.few_shells[0], entry.low_b[0], entry.high_b[0]
    lacks = [
        (n_shells < fewest, f"it has {n_shells} shell(s), of the {fewest} needed", entry.few_shells[1]),
        (highest < _B_SLACK * least_b, f"its highest b is below {least_b:.0f} s/mm²", entry.low_b[1]),
        (_B_SLACK * highest > most_b, f"the model fails above b = {most_b:.0f} (see --max-b)", entry.high_b[1]),
        (len(set(times)) == 1, "it has one diffusion time", entry.one_time),
        (te_range < _CLOSE_ECHOES, f"its echo times are under {_CLOSE_ECHOES} ms apart", entry.close_echoes),
        (not is_oriented, "it has too few gradient directions", entry.no_directions),
    ]
    return {reason: names.split() for applies, reason, names in lacks if applies and names}
