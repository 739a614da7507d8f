"""Examining a trained posterior, and handing it to `sbi`."""

from typing import TYPE_CHECKING, Any

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.diagnostics import diagnosis
from sbi_dmri.posteriors.handle import PosteriorLike, as_posterior
from sbi_dmri.simulators.lookup import ModelLike
from sbi_dmri.simulators.noise import Noise

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Diagnosis(diagnosis.Diagnosis):
    __doc__ = diagnosis.Diagnosis.__doc__

    def figure(self) -> "Figure":
        """Coverage, SBC, TARP, information against SNR, and each parameter's error against its truth."""
        from sbi_dmri.plots.diagnosis import diagnosis_figure

        return diagnosis_figure(self.parameters, self.joint, self.errors, diagnosis.LEVELS)


def diagnose(
    posterior: PosteriorLike,
    model: ModelLike | None = None,
    *,
    protocol: Protocol | None = None,
    snr: float = 50,
    n: int = 4000,
    seed: int = 0,
) -> Diagnosis:
    """Test a posterior, or its checkpoint, on `n` fresh simulations of `protocol`, by default its own.

    `model` is needed only to load the checkpoint of a model of your own.
    """
    loaded = as_posterior(posterior, model)
    if protocol is not None:
        loaded = loaded.transferred(loaded.model.on(protocol), noise=Noise.usual(protocol))
    return Diagnosis(**vars(diagnosis.examine(loaded, snr, n, seed)))


def to_sbi(posterior: PosteriorLike) -> Any:
    """The posterior as an `sbi` `DirectPosterior`, for `run_sbc`, `run_tarp`, `pairplot` and the like.

    θ holds the independent parameters, in the order of the result's `parameter_names`. x is a voxel's signal,
    followed by its σ unless the posterior was trained without.
    """
    from sbi_dmri.diagnostics.sbi_adapter import on_signals

    return on_signals(as_posterior(posterior))
