"""What users hold of a posterior: only what is promised."""

from pathlib import Path
from typing import Any

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.flows import checkpoint
from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.posteriors import shipped
from sbi_dmri.simulators.lookup import ModelLike, model_type


class TrainedPosterior:
    """To be given to `fit`, `diagnose` or `to_sbi`."""

    def __init__(self, posterior: Posterior) -> None:
        self._inner = posterior

    def __repr__(self) -> str:
        return repr(self._inner)

    @property
    def parameters(self) -> list[str]:
        return self._inner.parameters

    @property
    def protocol(self) -> Protocol:
        """That which it was trained for; or, if it serves any, last used on."""
        return self._inner.protocol.plain

    @property
    def calibration(self) -> list[dict[str, Any]]:
        """Its coverage and error on fresh simulations, by SNR and parameter."""
        return self._inner.calibration


PosteriorLike = TrainedPosterior | str | Path


def as_posterior(
    given: PosteriorLike | Posterior, model: ModelLike | None = None, ideal_tissue: bool = False
) -> Posterior:
    """`ideal_tissue` chooses between the two shipped posteriors that a model's name may stand for."""
    if isinstance(given, TrainedPosterior):
        return given._inner
    if not isinstance(given, str | Path):
        return given
    if str(given) in shipped.MODELS and not Path(given).exists():
        given = shipped.folder(str(given), not ideal_tissue)
    return checkpoint.load(Path(given), None if model is None else model_type(model))
