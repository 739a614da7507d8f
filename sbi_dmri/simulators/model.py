"""What a tissue model is: parameters with a prior, and a signal."""

import itertools
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.acquisition.shared_s0 import SharedS0
from sbi_dmri.errors import InputError
from sbi_dmri.simulators import departures, odf
from sbi_dmri.simulators.compartments import Encoding
from sbi_dmri.simulators.convolution import Convolution, Kernel
from sbi_dmri.simulators.prior import Bounds, Fractions, Parameter, Prior, Tissue, as_bounds

FREE_WATER = 3.0  # µm²/ms at body temperature; default priors are written for it

# The checks of a user's model and prior. All judgement.
_MOST_UNDEFINED = 0.1  # the share of a derived quantity's values that may be NaN, as 0/0 is in a corner of the prior
_LONGEST_TAIL = 50  # its whole range, over that of its central 98%
_WRONG_UNIT = 20  # a prior that ends this many times below the default's start is in some other unit
_MOST_CORNERS = 256  # of the prior's cube, that are tried

PriorChanges = Mapping[str, float | Sequence[float]]


class Model:
    """A tissue model on one protocol. Subclass it, and write `parameters` and `kernel`.

    Attributes:
        name: what the model is called in messages and checkpoints; by default its class's name.
        summary: the features that its posterior reads by default.
        needs_timing: whether the kernel uses δ and Δ, and hence needs pulsed linear encoding.
        needs_te: whether the kernel uses the echo time. All echo times then share one S₀, and several are needed.
        reports_p2: whether the coherence of the ODF is mapped beside the parameters.
        units: the unit of each quantity that `derived` returns and that has one.
        options: the model's switches, each with its allowed values, of which the first is the default.
        has_fascicles: whether a voxel is a number of separate fascicles, whose axes the posterior gives too.
        bound_tolerances: for a prior that follows the protocol, by what share its bounds may differ between two
            protocols that share a posterior.
        departure_names: the ways in which real tissue departs from it; those of the measurement come with any model.
        has_departures: whether its simulations have those, so that its posterior is averaged over them.
        sums_convolutions: for a built-in model with a `signal` of its own, whether that is a sum of convolutions.
        natural_minima: the least that a unitless parameter can be, where that is not 0.
    """

    name: ClassVar[str]
    summary: ClassVar[str] = "invariants"
    needs_timing: ClassVar[bool] = False
    needs_te: ClassVar[bool] = False
    reports_p2: ClassVar[bool] = False
    units: ClassVar[Mapping[str, str]] = {}
    options: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    has_fascicles: ClassVar[bool] = False
    bound_tolerances: ClassVar[Mapping[str, float]] = {}
    natural_minima: ClassVar[Mapping[str, float]] = {}
    departure_names: ClassVar[tuple[str, ...]] = ()
    sums_convolutions: ClassVar[bool] = False
    has_departures = False

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name", cls.__name__)
        author = next(parent for parent in cls.__mro__ if "departure_names" in vars(parent))
        if any(getattr(cls, name) is not getattr(author, name) for name in ("kernel", "signal", "orientation")):
            cls.departure_names = ()  # those of its parent were written for another signal

    def parameters(self) -> Sequence[Parameter | Fractions]:
        """The default prior, for free water at 3 µm²/ms."""
        raise InputError(f"The model {self.name} has no `parameters` method. Write one.")

    def kernel(self, p: Tissue, encoding: Encoding) -> Tensor:
        """The signal of parallel fibres; each p[name] broadcasts against `encoding`."""
        raise InputError(f"The model {self.name} has no `kernel` method. Write one.")

    def derived(self, p: Tissue) -> Tissue:
        """Further quantities, computed from the parameters; each gets its own posterior maps."""
        return {}

    def orientation(self, p: Tissue, generator: torch.Generator) -> Tissue:
        """Draw what the posterior averages over; by default an ODF of one to three Watson lobes."""
        return odf.random_lobes(next(iter(p.values())), generator)

    def signal(self, tissue: Tissue) -> Tensor:
        """S/S₀ as [voxels, volumes]; by default the kernel convolved with the ODF."""
        return self._convolution(tissue)

    def notes(self) -> list[str]:
        """Choices that the model made for this protocol, to be told to the user."""
        return []

    def __init__(
        self,
        protocol: Protocol,
        prior: PriorChanges | None = None,
        free_water_diffusivity: float = FREE_WATER,
        options: Mapping[str, str] | None = None,
    ) -> None:
        if not 0.1 <= free_water_diffusivity <= 5:
            raise InputError(
                f"The free-water diffusivity is {free_water_diffusivity:g}. Give it in µm²/ms, "
                "from 0.1 to 5: about 3 in vivo, and 2 at room temperature."
            )
        self.check_protocol(protocol)
        self.protocol = SharedS0(protocol) if self.needs_te else protocol.plain
        self.free_water = float(free_water_diffusivity)
        self.chosen = self._checked_options(options or {})
        self.prior_changes = {name: as_bounds(name, value) for name, value in (prior or {}).items()}
        with _users_code(self):
            self.prior = Prior(self.parameters()).scaled(self.free_water / FREE_WATER)
        self.prior = self.prior.with_bounds(self._checked_bounds(self._own_bounds(dict(self.prior_changes))))

    @classmethod
    def check_protocol(cls, protocol: Protocol) -> None:
        if cls.needs_te and len(protocol.plain.echoes) < 2:
            raise InputError(
                f"The model {cls.name} needs several echo times, since at one a compartment's T2 cannot be told from "
                "its fraction. Give each run's with --te in ms, or choose a model without T2, such as standard."
            )
        if not cls.needs_timing:
            return
        if not protocol.has_timing:
            raise InputError(
                f"The model {cls.name} needs the pulse timings. Give --small-delta and --big-delta in ms "
                "(small_delta and big_delta of the protocol)."
            )
        if not all(shell.is_linear for shell in protocol.shells):
            raise InputError(
                f"The model {cls.name} holds for pulsed linear encoding only, but some shells have another "
                "shape. Leave those volumes out, or choose the model standard."
            )

    @classmethod
    def example_protocol(cls) -> Protocol:
        """One that it accepts."""
        return Protocol.named("multi_te" if cls.needs_te else "multi_delta")

    def on(self, protocol: Protocol) -> Self:
        """The same model, prior and options on another protocol."""
        model = type(self)(protocol, self.prior_changes, self.free_water, self.chosen)
        model.has_departures = self.has_departures
        return model

    def with_departures(self, wanted: bool = True) -> Self:
        model = self.on(self.protocol)
        model.has_departures = wanted
        return model

    def convolving_by(self, convolve: Callable[[Kernel], Any]) -> Self:
        """A copy whose convolutions are made by `convolve`, so that its signal is whatever those return."""
        model = self.on(self.protocol)
        vars(model)["_convolve"] = convolve
        return model

    def draw_departures(self, tissue: Tissue, generator: torch.Generator) -> Tissue:
        """Their sizes for each row of `tissue`. Voxels that share them, as a region may, can repeat one row."""
        return departures.draw(self.departure_names, next(iter(tissue.values())), generator)

    def real_signal(self, tissue: Tissue) -> Tensor:
        """`signal`, with whatever departures `tissue` holds."""
        departed = self.departure_names and departures.KEY + "any" in tissue
        return self._departed_signal(tissue) if departed else self.signal(tissue)

    def _departed_signal(self, tissue: Tissue) -> Tensor:
        return self._convolution(tissue, self._departed_kernel)

    def _departed_kernel(self, p: Tissue, encoding: Encoding) -> Tensor:
        raise NotImplementedError

    @property
    def attained_maxima(self) -> list[str]:
        """The parameters that tissue often has at 1, their upper bound, so that intervals must be able to reach it."""
        return ["p2"] if self._varies_odfs and self.reports_p2 else []

    @property
    def _p2(self) -> Parameter:
        return Parameter("p2", 0.0, 1.0 if self._varies_odfs else odf.MAX_LOBE_P2)

    @property
    def _varies_odfs(self) -> bool:
        return self.has_departures and self.has_any_odf

    @cached_property
    def reported(self) -> list[Parameter]:
        """Everything that gets maps, with its range: free parameters, derived ones, then p2."""
        reported = [p for p in self.prior.parameters.values() if not p.is_fixed]
        with _users_code(self):
            derived = self.derived(self.prior.from_unit(self._extremes(4096)))
        for name, values in derived.items():
            if values.isnan().float().mean() < _MOST_UNDEFINED:
                values = values[~values.isnan()]
            low, high = float(values.min()), float(values.max())
            bulk = values.quantile(0.99) - values.quantile(0.01)
            if not high - low <= _LONGEST_TAIL * bulk + 1e-6:  # so written that NaN fails
                raise InputError(
                    f"The derived {name} runs from {low:.3g} to {high:.3g} over the prior, far beyond its usual "
                    "values, so it cannot be mapped. Derive something bounded, or narrow the prior."
                )
            if high - low > 1e-6 * abs(high):
                reported.append(Parameter(name, round(low, 6), round(high, 6), self.units.get(name, "")))
        return [*reported, self._p2] if self.reports_p2 else reported

    @cached_property
    def shown(self) -> list[Parameter]:
        """The reported parameters that pictures show."""
        return self.reported

    def limiting_prior(self, name: str) -> Parameter | None:
        """The prior whose bounds confine the reported parameter `name`. A derived one has none to widen."""
        return self.prior.parameters.get(name)

    @property
    def coordinates(self) -> list[Parameter]:
        """The axes of the joint posterior: the prior's cube, then p2, which no parameter determines."""
        return self.prior.coordinates + ([self._p2] if self.reports_p2 else [])

    @property
    def has_default_prior(self) -> bool:
        return self.prior.parameters == type(self)(self.protocol, None, self.free_water).prior.parameters

    @property
    def has_any_odf(self) -> bool:
        """Whether it is a kernel under any ODF, with no orientation or signal of its own."""
        return type(self).orientation is Model.orientation and type(self).signal is Model.signal

    def mean_moments(self, tissue: Tissue, order: int, draws: int) -> Tensor:
        """The kernel's K_l [voxels, volumes, even l ≤ order], averaged over each voxel's `draws` rows of `tissue`."""
        return self._convolution.volume_moments(tissue, order, draws)

    def draw(self, n: int, generator: torch.Generator) -> Tissue:
        """`n` tissues from the prior, on the generator's device."""
        u = torch.rand(n, len(self.prior.coordinates), generator=generator, device=generator.device)
        tissue = self.prior.from_unit(u)
        with _users_code(self):
            tissue |= self.derived(tissue)
            tissue |= self.orientation(tissue, generator)
        if self.has_departures:
            tissue |= self.draw_departures(tissue, generator)
        if self._varies_odfs:
            tissue |= departures.varied_odfs(tissue, generator)
        return tissue

    def truth_maps(self, tissue: Tissue, mask: np.ndarray) -> dict[str, np.ndarray]:
        """Each parameter's map, shaped like `mask` and 0 outside it. `tissue` has a row for each voxel inside."""
        has_p2 = self.reports_p2 or "p2" in self.prior.parameters
        maps = {}
        for name, values in tissue.items():
            # The names of departures are no identifiers.
            if values.ndim == 1 and name.isidentifier() and (name != "p2" or has_p2):
                maps[name] = np.zeros(mask.shape, np.float32)
                maps[name][mask] = values.numpy()
        return maps

    def to_unit(self, tissue: Tissue) -> tuple[Tensor, Tensor]:
        """The joint posterior's coordinates [n, coordinates], and the log Jacobian [n] of that map."""
        u, log_jacobian = self.prior.to_unit(tissue)
        if not self.reports_p2:
            return u, log_jacobian
        p2 = tissue["p2"]
        return torch.cat([u, self._p2.to_unit(p2)[:, None]], 1), log_jacobian + self._p2.log_density(p2)

    def from_unit(self, u: Tensor) -> Tissue:
        """The inverse of `to_unit`, with the derived quantities."""
        tissue = self.prior.from_unit(u[:, : len(self.prior.coordinates)])
        tissue |= self.derived(tissue)
        if self.reports_p2:
            tissue["p2"] = self._p2.from_unit(u[:, -1])
        return tissue

    def _own_bounds(self, bounds: dict[str, Bounds]) -> dict[str, Bounds]:
        """Translate bounds on derived quantities into bounds on parameters, where a model can."""
        return bounds

    @cached_property
    def _convolution(self) -> Convolution:
        with _users_code(self):
            convolution = self._convolve(self.kernel)
            if type(self).signal is Model.signal:
                self._check_normalised()
        return convolution

    def _check_normalised(self) -> None:
        tissue = self.prior.from_unit(self._extremes(8)[-8:])
        p = {name: values[:, None, None] for name, values in (tissue | self.derived(tissue)).items()}
        zero = torch.zeros(1, 1, dtype=torch.float64)
        at_b0 = self.kernel(p, Encoding(zero, zero, ((10.0, 30.0),), zero if self.needs_te else None))
        if (at_b0 - 1).abs().max() > 1e-3:
            where = "b = 0 and TE = 0" if self.needs_te else "b = 0"
            raise InputError(f"The kernel of {self.name} is not 1 at {where}. Make its fractions sum to 1.")

    def _convolve(self, kernel: Kernel) -> Convolution:
        extremes = self.prior.from_unit(self._extremes(64))
        return Convolution(self.protocol, kernel, extremes | self.derived(extremes), self.needs_timing, self.needs_te)

    def _extremes(self, interior: int) -> Tensor:
        """The corners of the prior's cube, where extremes usually lie, and some points inside."""
        size = len(self.prior.coordinates)
        if not size:
            return torch.zeros(1, 0, dtype=torch.float64)
        corners = itertools.islice(itertools.product((0.0, 1.0), repeat=size), _MOST_CORNERS)
        inside = torch.quasirandom.SobolEngine(size).draw(interior, dtype=torch.float64)
        return torch.cat([torch.tensor(list(corners), dtype=torch.float64), inside])

    def _checked_options(self, given: Mapping[str, str]) -> dict[str, str]:
        for key, value in given.items():
            if value not in self.options.get(key, ()):
                known = "; ".join(f"{k}={'|'.join(v)}" for k, v in self.options.items()) or "none"
                raise InputError(f"The model {self.name} has no option {key}={value}. Its options: {known}.")
        return {key: given.get(key, values[0]) for key, values in self.options.items()}

    def _checked_bounds(self, bounds: dict[str, Bounds]) -> dict[str, Bounds]:
        for name, (low, high) in bounds.items():
            if name not in self.prior.parameters:
                known = ", ".join(self.prior.parameters)
                raise InputError(f"The model {self.name} has no prior on {name!r}. Choose from {known}.")
            default = self.prior.parameters[name]
            is_fraction = not default.unit and default.low >= 0 and default.high <= 1
            if (low < 0 <= default.low) or (is_fraction and high > 1):
                allowed = "from 0 to 1" if is_fraction else "at or above 0"
                raise InputError(f"The prior of {name} is {low:g} to {high:g}. Keep it {allowed}.")
            if default.unit and 0 < high < default.low / _WRONG_UNIT:
                raise InputError(
                    f"The prior of {name} ends at {high:g}, far below any tissue. Give it in {default.unit}."
                )
        return bounds


@contextmanager
def _users_code(model: Model) -> Iterator[None]:
    """A slip in a user's model is bad input, and is reported with its line."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if type(model).__module__.startswith("sbi_dmri."):
            raise
        ours = __file__.removesuffix("model.py")
        frames = [f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith(ours)]
        where = f" in {frames[0].filename}, line {frames[0].lineno}," if frames else ""
        raise InputError(
            f"The model {model.name} fails{where} with {type(error).__name__}: {error}. Correct it."
        ) from error
