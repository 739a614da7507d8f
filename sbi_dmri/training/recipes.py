"""Which recipe a training follows."""

from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.training import published
from sbi_dmri.training.any_protocol import AnyProtocolRecipe
from sbi_dmri.training.config import TrainerConfig
from sbi_dmri.training.loop import Recipe


def recipe_for(posterior: Posterior, config: TrainerConfig) -> Recipe:
    # Either setting asks for the published recipe, whose `check` refuses one without the other.
    if config.recipe == "published" or posterior.network.config.is_maf:
        return published.recipe(posterior, config)
    if config.protocols:
        return AnyProtocolRecipe(posterior, config)
    return Recipe(posterior, config)
