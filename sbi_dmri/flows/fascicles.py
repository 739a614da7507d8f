"""The posterior of a voxel with an unknown number of unlabelled, unsigned fascicles.

A classifier gives each count's probability. The least-squares fit of the likeliest count then supplies an
axis for each fascicle, and these axes are the labels: "fascicle j" is the true fascicle that best matches
axis j. Its flows describe that fascicle, and the angle from the axis to it. So no mean ever mixes two
fascicles, or an axis with its opposite.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, cast

import torch
from torch import Tensor, nn

from sbi_dmri.errors import InputError
from sbi_dmri.flows.embedding import Embedding
from sbi_dmri.flows.joint import AutoregressiveMixture
from sbi_dmri.flows.mixture import WIDTHS, Mixture
from sbi_dmri.flows.network import FlowConfig, Loss, Network, Targets
from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.simulators.fascicles import MOST, FascicleModel, numbered, stacked
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.prior import Parameter, Tissue
from sbi_dmri.summaries.fascicles import N_AXIS_FEATURES
from sbi_dmri.summaries.features import Features

NO_JOINT_DENSITY = "has no joint density, since its number of parameters varies. Use samples."
ANGLE = Parameter("angle", 0, 90, "°", "cubic")
_PERMUTATIONS = torch.tensor(list(itertools.permutations(range(MOST))))
# The features open with six axes: those of the fits of one, two and three fascicles. A row for each count.
_AXES_OF_FIT = torch.tensor([[0, 0, 0], [0, 0, 0], [1, 2, 0], [3, 4, 5]])
_COUNT_WEIGHT = 3  # of the classifier's cross-entropy beside the flows' losses; judgement
_FORBIDDEN_LOGIT = -40  # of a count that the prior rules out; judgement, to keep the loss finite
_LEAST_SHARE = 1e-3  # that a drawn fascicle takes of what is left, and leaves to the next; judgement


class FascicleNetwork(Network):
    """A `Network` that also reads the fit of the likeliest count, always in the same place."""

    columns: Tensor
    forbidden: Tensor

    def __init__(
        self, config: FlowConfig, features: Features, reported: int, coordinates: int, counts: Parameter
    ) -> None:
        names = features.summary.names[N_AXIS_FEATURES:]
        invariant = features.size - N_AXIS_FEATURES
        fit_columns = [_columns_of_fit(names, count) for count in range(MOST + 1)]
        widest = len(fit_columns[-1])
        super().__init__(config, invariant + widest + MOST + 1, reported, coordinates)
        # The column after the last is zero, and pads the smaller fits.
        padded = [fit + [invariant] * (widest - len(fit)) for fit in fit_columns]
        self.register_buffer("columns", torch.tensor(padded), persistent=False)
        forbidden = [not counts.low <= k <= counts.high for k in range(MOST + 1)]
        self.register_buffer("forbidden", torch.tensor(forbidden), persistent=False)
        self.counter = Embedding(invariant, config.width // 2 + 1, 2)
        self.count_head = nn.Linear(config.width // 2 + 1, MOST + 1)

    def count_logits(self, features: Tensor) -> Tensor:
        logits = self.count_head(self.counter(features[:, N_AXIS_FEATURES:]))
        return logits.masked_fill(self.forbidden, _FORBIDDEN_LOGIT)

    def inputs(self, features: Tensor, count: Tensor) -> Tensor:
        """All features but the axes, then those of the fit of `count` fascicles again, then that count one-hot."""
        invariant = features[:, N_AXIS_FEATURES:]
        chosen = nn.functional.pad(invariant, (0, 1)).gather(1, self.columns[count])
        return torch.cat([invariant, chosen, nn.functional.one_hot(count, MOST + 1)], 1)

    def adapt(self, features: Tensor) -> None:
        self.counter.adapt(features[:, N_AXIS_FEATURES:])
        super().adapt(self.inputs(features, torch.arange(len(features), device=features.device) % (MOST + 1)))


def _columns_of_fit(names: Sequence[str], count: int) -> list[int]:
    return [i for i, name in enumerate(names) if name.startswith(f"fit{count}_")]


@dataclass(frozen=True)
class Reading:
    """What the network says of n voxels, with the fascicles by falling mean fraction.

    Attributes:
        probabilities: of each count, [n, 4]. All the rest is given `count` [n], the likeliest.
        axes: [n, fascicles, 3].
        mixture: [components, marginals, n].
        order: each fascicle's place in the least-squares fit, [n, fascicles].
        context: the embedding, which both flows read, [n, width].
    """

    probabilities: Tensor
    count: Tensor
    axes: Tensor
    mixture: Mixture
    order: Tensor
    context: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class FasciclePosterior(Posterior):
    has_joint_density: ClassVar[bool] = False
    has_slow_features: ClassVar[bool] = True

    model: FascicleModel
    network: FascicleNetwork

    @staticmethod
    def new_network(model: Model, features: Features, flow: FlowConfig) -> Network:
        model = cast(FascicleModel, model)
        if not features.summary.has_fascicles or flow.joint != "mixture":
            raise InputError(f"The model {model.name} works only with the summary {model.summary} and flow=mixture.")
        if model.prior.parameters["f_w"].is_fixed:
            raise InputError(f"f_w cannot be fixed in {model.name}. Give it a narrow range, such as f_w=0,0.01.")
        marginals = len(model.reported) + MOST  # each fascicle also has an angle
        coordinates = len(model.voxel_wide) + MOST * (1 + _free_properties(model))
        return FascicleNetwork(flow, features, marginals, coordinates, model.prior.parameters["n_fascicles"])

    @cached_property
    def marginal_parameters(self) -> list[Parameter]:
        """The voxel's own, then each fascicle's with its angle."""
        return self.model.voxel_wide + [numbered(p, j) for j in range(MOST) for p in (*self.model.per_fascicle, ANGLE)]

    def prior_targets(self, tissue: Tissue) -> Tensor:
        count = tissue["n_fascicles"].long()
        return self._matched(tissue, count, tissue["fascicle_axis"]).with_gaps()

    def lesson(self, tissue: Tissue, features: Tensor) -> tuple[Tensor, Targets]:
        with torch.no_grad():
            count = self.network.count_logits(features).argmax(1)
        return self.network.inputs(features, count), self._matched(tissue, count, _axes(features, count))

    def loss(self, tissue: Tissue, features: Tensor) -> Loss:
        logits = self.network.count_logits(features)
        count = logits.argmax(1)
        targets = self._matched(tissue, count, _axes(features, count))
        objective, losses = self.network.loss(self.network.inputs(features, count), targets)
        count_loss = nn.functional.cross_entropy(logits, tissue["n_fascicles"].long())
        return Loss(objective + _COUNT_WEIGHT * count_loss, losses)

    @torch.no_grad()
    def count_probabilities(self, features: Tensor) -> dict[str, Tensor]:
        return {"n_fascicles": self.network.count_logits(features).softmax(1)}

    @torch.no_grad()
    def read(self, features: Tensor, context: Tensor | None = None) -> Reading:
        both = self.context(features) if context is None else context
        probabilities, context = both.tensor_split([MOST + 1], 1)
        count = probabilities.argmax(1)
        mixture = self.network.marginals(features, context)

        wide = len(self.model.voxel_wide)
        each = len(self.model.per_fascicle) + 1  # marginals of a fascicle, from its fraction to its angle
        points, weights = mixture.select(slice(wide, None, each)).quadrature()
        mean_fractions = torch.where(_present(count), (points * weights).sum(0).T, -1)
        order = mean_fractions.argsort(dim=1, descending=True, stable=True)

        wide_rows = torch.arange(wide, device=order.device).expand(len(order), -1)
        fascicle_rows = wide + each * order[:, :, None] + torch.arange(each, device=order.device)
        rows = torch.cat([wide_rows, fascicle_rows.flatten(1)], 1).T[None]
        mixture = mixture.apply(lambda x: x.take_along_dim(rows, 1))
        axes = _axes(features, count).take_along_dim(order[..., None], 1)
        return Reading(probabilities, count, axes, mixture, order, context)

    def marginal(self, reading: Reading, index: int) -> Mixture:
        """That of `marginal_parameters[index]`, with the exact values that the flows are not taught.

        A fascicle's fraction is 0 if there are too few fascicles, and f_w is 1 if there is nothing else.
        """
        taught = reading.mixture.select(index)
        name = self.marginal_parameters[index].name
        if name == "f_w" and self.model.is_water_without_fascicles:
            chance, position = reading.probabilities[:, 0], 1.0
        elif name in ("f_1", "f_2", "f_3"):
            chance, position = reading.probabilities[:, : int(name[-1])].sum(1), 0.0
        else:
            return taught
        chance = chance[None].clamp(1e-7, 1 - 1e-7)
        return Mixture(
            torch.cat([taught.log_weight + torch.log1p(-chance), chance.log()]),
            torch.cat([taught.centre, torch.full_like(chance, position)]),
            torch.cat([taught.width, torch.full_like(chance, WIDTHS[0])]),
        )

    def context(self, features: Tensor) -> Tensor:
        """The counts' probabilities, then the embedding given the likeliest."""
        probabilities = self.count_probabilities(features)["n_fascicles"]
        embedding = self.network.embedding(self.network.inputs(features, probabilities.argmax(1)))
        return torch.cat([probabilities, embedding], 1)

    @torch.no_grad()
    def tissues(self, features: Tensor, uniform: Tensor, context: Tensor | None = None) -> Tissue:
        """Joint draws given the likeliest count, with the fascicles on their axes: [voxels · draws] each."""
        reading = self.read(features, context)
        assert isinstance(self.network.joint, AutoregressiveMixture)
        u = self.network.joint.sample(reading.context, uniform, self._free(reading.count)).flatten(0, 1)
        draws = uniform.shape[1]
        count, order, axes = (x.repeat_interleave(draws, 0) for x in (reading.count, reading.order, reading.axes))

        u_wide, u_fascicles = u.tensor_split([len(self.model.voxel_wide)], 1)
        u_fascicles = u_fascicles.unflatten(1, (MOST, -1))
        shares = _break_stick(u_fascicles[..., 0], count).gather(1, order)
        columns = iter(u_fascicles[..., 1:].take_along_dim(order[..., None], 1).unbind(2))
        properties = {
            p.name: torch.full_like(shares, p.low) if p.is_fixed else p.from_unit(next(columns))
            for p in self.model.fascicle_prior
        }
        return self.model.assemble(self._voxel_wide(u_wide, count), shares, properties, axes)

    def _voxel_wide(self, u: Tensor, count: Tensor) -> Tissue:
        """The voxel's own parameters from their joint coordinates [n, voxel_wide], as `assemble` takes them."""
        model = self.model
        wide = {p.name: p.from_unit(u[:, i]) for i, p in enumerate(model.voxel_wide)}
        if model.restricted:
            wide["f_r"] = torch.where((count > 0) | model.has_departures, wide["f_r"], 1 - wide["f_w"])
            wide.setdefault("D_r", torch.full_like(u[:, 0], model.prior.parameters["D_r"].low))
        # A flow's range is wider than the prior's, since it also holds the value that goes with no fascicle.
        unclamped_water = wide["f_w"]
        priors = model.prior.parameters | model.hindered_prior
        for name in {"f_w", "f_r", "f_h"} & set(wide):
            wide[name] = wide[name].clamp(priors[name].low, priors[name].high)
        wide["f_w"] = torch.where(count > 0, wide["f_w"], unclamped_water)
        return wide

    def sample(self, features: Tensor, uniform: Tensor) -> Tissue:
        tissue = self.tissues(features, uniform)
        draws = {p.name: tissue[p.name] for p in self.model.reported}
        for j, p in itertools.product(range(1, MOST + 1), self.model.per_fascicle[1:]):
            draws[f"{p.name}_{j}"] = torch.where(tissue["n_fascicles"] >= j, draws[f"{p.name}_{j}"], torch.nan)
        return {name: values.view(uniform.shape[:2]) for name, values in draws.items()}

    def log_prob(self, features: Tensor, tissue: Tissue) -> Tensor:
        raise InputError(f"{self.model.name} {NO_JOINT_DENSITY}")

    def _free(self, count: Tensor) -> Tensor:
        """Which joint coordinates vary, given the count: [n, coordinates]."""
        model = self.model
        has_fascicle = count > 0
        varies = dict.fromkeys(("D_r", "D_h", "K_h"), torch.ones_like(has_fascicle)) | {
            "f_h": has_fascicle,
            "f_w": has_fascicle | (not model.is_water_without_fascicles),
            "f_r": has_fascicle | model.has_departures,
        }
        wide = torch.stack([varies[p.name] for p in model.voxel_wide], 1)
        share = _present(count - 1)[..., None]  # the last fascicle takes all that is left
        properties = _present(count)[..., None].expand(-1, -1, _free_properties(model))
        return _in_one_row(wide, share, properties)

    def _matched(self, tissue: Tissue, count: Tensor, axes: Tensor) -> Targets:
        """The true fascicles in the order of the `count` `axes`. The joint flow learns only from right counts."""
        model = self.model
        true_count = tissue["n_fascicles"].long()
        match, cosine = match_axes(axes, count, tissue["fascicle_axis"], true_count)
        paired = _present(count) & (match < true_count[:, None])
        properties = stacked(tissue, model.per_fascicle).take_along_dim(match[..., None], 1)
        angle = ANGLE.to_unit(torch.rad2deg(cosine.clamp_max(1).acos()))
        wide = torch.stack([p.to_unit(tissue[p.name]) for p in model.voxel_wide], 1).clamp(0, 1)
        wide_known = ((true_count > 0) | (not model.is_water_without_fascicles))[:, None].expand_as(wide)
        return Targets(
            marginal=_in_one_row(wide, properties, angle[..., None]),
            joint=self._joint_coordinates(tissue, wide, properties, paired),
            known=torch.cat([wide_known, paired.repeat_interleave(properties.shape[2] + 1, 1)], 1),
            free=self._free(count) & (count == true_count)[:, None],
        )

    def _joint_coordinates(self, tissue: Tissue, wide: Tensor, properties: Tensor, paired: Tensor) -> Tensor:
        """Each fraction as a share of what those before it leave (stick-breaking), so that every draw sums to 1."""
        wide = wide.clone()
        left = 1 - tissue["f_w"]
        for i, p in enumerate(self.model.voxel_wide):
            if p.name in ("f_r", "f_h"):
                wide[:, i] = p.to_unit((tissue[p.name] / left.clamp_min(1e-9)).clamp(0, 1))
                left = left - tissue[p.name]
        fractions = properties[..., 0] * paired
        taken = fractions / fractions.flip(1).cumsum(1).flip(1).clamp_min(1e-9)
        return _in_one_row(wide, taken[..., None], properties[..., 1 : 1 + _free_properties(self.model)])


def match_axes(axes: Tensor, count: Tensor, truth: Tensor, true_count: Tensor) -> tuple[Tensor, Tensor]:
    """The true fascicle [n, 3] for each axis, and their |cosine|: as many pairs as can be, as close as can be."""
    cosines = (axes @ truth.mT).abs()
    gains = (_present(count)[:, :, None] & _present(true_count)[:, None]) * (2 + cosines**2)
    permutations = _PERMUTATIONS.to(axes.device)
    match = permutations[gains[:, torch.arange(MOST, device=axes.device), permutations].sum(2).argmax(1)]
    return match, cosines.gather(2, match[..., None])[..., 0]


def _break_stick(taken: Tensor, count: Tensor) -> Tensor:
    """Shares [n, 3] that sum to 1 over `count` fascicles: s_j = t_j Π_(i<j) (1 − t_i), where the last t is 1."""
    taken = torch.where(_present(count - 1), taken.clamp(_LEAST_SHARE, 1 - _LEAST_SHARE), 1)
    left = torch.cat([torch.ones_like(taken[:, :1]), (1 - taken[:, :-1]).cumprod(1)], 1)
    return taken * left * _present(count)


def _in_one_row(wide: Tensor, *per_fascicle: Tensor) -> Tensor:
    """The flows' layout: the voxel's columns [n, …], and then for each fascicle those of every [n, 3, …]."""
    return torch.cat([wide, torch.cat(per_fascicle, 2).flatten(1)], 1)


def _free_properties(model: FascicleModel) -> int:
    return sum(not p.is_fixed for p in model.fascicle_prior)


def _present(count: Tensor) -> Tensor:
    """[n, 3]: whether there is a first, a second and a third fascicle."""
    return count[:, None] > torch.arange(MOST, device=count.device)


def _axes(features: Tensor, count: Tensor) -> Tensor:
    """Those of the least-squares fit of `count` fascicles, [n, 3, 3]."""
    every = features[:, :N_AXIS_FEATURES].unflatten(1, (-1, 3))
    return every.take_along_dim(_AXES_OF_FIT.to(count.device)[count][..., None], 1)
