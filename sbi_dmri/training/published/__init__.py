"""The method of Jallais 2022, §5.3.1: a masked autoregressive flow (MAF), fitted to noise-free closed forms.

It is here for comparison, in two versions. `flow=maf` has the model's own prior and is fitted through `sbi`, and
`flow=maf_thesis` follows the thesis to the letter. The rest of the package needs only the two functions below.
"""

from sbi_dmri.flows.joint import JointFlow
from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.training.config import TrainerConfig
from sbi_dmri.training.loop import Recipe
from sbi_dmri.training.published.maf import MaskedAutoregressive
from sbi_dmri.training.published.recipes import PublishedRecipe, ThesisRecipe
from sbi_dmri.training.published.thesis import ThesisMaf


def joint_flow(name: str, coordinates: int, features: int, hidden: int) -> JointFlow:
    if name == "maf_thesis":
        return ThesisMaf(features, hidden)
    return MaskedAutoregressive(coordinates, features, hidden)


def recipe(posterior: Posterior, config: TrainerConfig) -> Recipe:
    kind = ThesisRecipe if isinstance(posterior.network.joint, ThesisMaf) else PublishedRecipe
    return kind(posterior, config)
