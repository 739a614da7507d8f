"""One embedding, shared by a joint flow and a one-dimensional flow for each reported parameter."""

import pkgutil
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from sbi_dmri.errors import InputError
from sbi_dmri.flows.embedding import Embedding
from sbi_dmri.flows.joint import AutoregressiveMixture, JointFlow, spread_components
from sbi_dmri.flows.mixture import Mixture
from sbi_dmri.flows.spline import Spline

_MAFS = ("maf", "maf_thesis")
JOINT_FLOWS = ("mixture", "spline", *_MAFS)
# The MAFs are kept with the recipe that trains them, which builds on this package. So they are looked up by name.
_MAF_MAKER = "sbi_dmri.training.published:joint_flow"
PRIOR_BINS = 64  # of each histogram of the prior; judgement, and part of the checkpoint format


class Pairs(NamedTuple):
    """The places of the same parameters in two networks."""

    ours: list[int]
    theirs: list[int]


class Loss(NamedTuple):
    """What to minimise, and the mean negative log densities to report: [marginals summed, joint]."""

    objective: Tensor
    reported: Tensor


@dataclass
class FlowConfig:
    """The network's shape.

    Attributes:
        joint: "mixture" (autoregressive mixtures), "spline" (zuko's NSF), "maf" (nflows' MAF), or "maf_thesis"
            (that MAF on the parameters of Jallais 2022).
        width, blocks: of the embedding.
        gated: whether its blocks are gated.
        hidden: the width of the joint flow's own layers.
        components: of each one-dimensional mixture.
    """

    joint: str = "mixture"
    width: int = 128
    blocks: int = 3
    hidden: int = 48
    components: int = 4
    gated: bool = False

    def __post_init__(self) -> None:
        if self.joint not in JOINT_FLOWS:
            raise InputError(f"There is no joint flow {self.joint!r}. Choose from {', '.join(JOINT_FLOWS)}.")
        for name, largest in {"width": 2048, "blocks": 16, "hidden": 512, "components": 32}.items():
            if not 1 <= getattr(self, name) <= largest:
                raise InputError(f"flow.{name} is {getattr(self, name)}. Choose from 1 to {largest}.")

    @property
    def is_maf(self) -> bool:
        return self.joint in _MAFS


@dataclass(frozen=True)
class Targets:
    """What the flows are taught, in unit coordinates. `known` and `free` mark the entries that exist."""

    marginal: Tensor
    joint: Tensor | None
    known: Tensor | None = None
    free: Tensor | None = None

    def with_gaps(self) -> Tensor:
        """`marginal`, with NaN where there is no such parameter."""
        return self.marginal if self.known is None else torch.where(self.known, self.marginal, torch.nan)


class Network(nn.Module):
    """Posteriors in unit coordinates: each reported parameter's range, and the joint cube, are [0, 1].

    Attributes:
        log_prior: each reported parameter's prior log density, in even bins: [reported, bins].
    """

    log_prior: Tensor

    def __init__(self, config: FlowConfig, features: int, reported: int, coordinates: int) -> None:
        super().__init__()
        self.config = config
        self.reported = reported
        self.coordinates = coordinates
        self.embedding = Embedding(features, config.width, config.blocks, config.gated)
        self.head = nn.Linear(config.width, 3 * config.components * reported)
        with torch.no_grad():
            self.head.weight *= 0.1
            self.head.bias.copy_(spread_components(config.components).repeat_interleave(reported))
        self.joint = _joint_flow(config, coordinates, features)
        self.register_buffer("log_prior", torch.zeros(reported, PRIOR_BINS))

    def marginals(self, features: Tensor, context: Tensor | None = None) -> Mixture:
        """Mixtures laid out as [components, reported, voxels]. `context` is the embedding, if that is at hand."""
        return self._marginals(self.embedding(features) if context is None else context)

    def joint_context(self, features: Tensor, context: Tensor | None = None) -> Tensor:
        if self.joint.reads_features:
            return features
        return self.embedding(features) if context is None else context

    @torch.no_grad()
    def inherit(self, other: "Network", reported: Pairs, coordinates: Pairs) -> None:
        """Take the embedding of `other`, and its flows for the parameters that both have."""
        self.embedding.load_state_dict(other.embedding.state_dict())
        for mine, theirs in zip(self.head.parameters(), other.head.parameters(), strict=True):
            inherited = theirs.unflatten(0, (-1, other.reported))[:, reported.theirs]
            mine.unflatten(0, (-1, self.reported))[:, reported.ours] = inherited
        if isinstance(self.joint, AutoregressiveMixture) and isinstance(other.joint, AutoregressiveMixture):
            self.joint.inherit(other.joint, *coordinates)

    def adapt(self, features: Tensor) -> None:
        self.embedding.adapt(features)

    def loss(self, features: Tensor, targets: Targets) -> Loss:
        context = self.embedding(features)
        log_densities = self._marginals(context).log_prob(targets.marginal.T)
        if targets.known is not None:
            log_densities = log_densities * targets.known.T
        marginal_loss = -log_densities.mean(1).sum()
        joint_objective = joint_loss = 0 * marginal_loss
        if targets.joint is not None:
            joint_objective, joint_loss = self.joint.loss(targets.joint, context, targets.free)
        return Loss(marginal_loss + joint_objective, torch.stack([marginal_loss, joint_loss]).detach())

    def _marginals(self, context: Tensor) -> Mixture:
        raw = torch.addmm(self.head.bias[:, None], self.head.weight, context.T)
        return Mixture.from_raw(raw.unflatten(0, (-1, self.reported)))


def _joint_flow(config: FlowConfig, coordinates: int, features: int) -> JointFlow:
    if config.joint == "mixture":
        return AutoregressiveMixture(coordinates, config.width, config.hidden, config.components)
    if config.joint == "spline":
        return Spline(coordinates, config.width, config.hidden)
    return pkgutil.resolve_name(_MAF_MAKER)(config.joint, coordinates, features, config.hidden)
