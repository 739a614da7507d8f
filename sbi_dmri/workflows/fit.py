"""From arrays to posterior maps."""

import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.diagnostics.fitness import NoiseLevels
from sbi_dmri.diagnostics.misfit import MisfitTest
from sbi_dmri.diagnostics.protocol import protocol_warnings, structural_warnings
from sbi_dmri.diagnostics.scan import bound_warnings, misfit_warnings
from sbi_dmri.errors import InputError
from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.inference import maps
from sbi_dmri.inference.series import Series
from sbi_dmri.inference.status import Status
from sbi_dmri.inference.voxels import Voxels
from sbi_dmri.simulators.model import FREE_WATER, Model, PriorChanges
from sbi_dmri.simulators.noise import Noise
from sbi_dmri.workflows import noise as noise_rules
from sbi_dmri.workflows import posteriors, train
from sbi_dmri.workflows.models import NO_MODEL, ModelLike, model_type
from sbi_dmri.workflows.result import Result
from sbi_dmri.workflows.runtime import Warnings, torch_device

log = logging.getLogger("sbi_dmri")


def fit(
    signal: ArrayLike | Series,
    protocol: Protocol,
    model: ModelLike | None = None,
    *,
    posterior: train.PosteriorLike | None = None,
    mask: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    noise: Noise | str | None = None,
    denoise: bool = False,
    denoised: bool = False,
    prior: PriorChanges | None = None,
    free_water_diffusivity: float | None = None,
    ventricles: ArrayLike | None = None,
    model_options: dict[str, str] | None = None,
    summary: str | None = None,
    steps: int | None = None,
    device: str = "cpu",
    chunk_size: int = maps.CHUNK,
    progress: bool = True,
) -> Result:
    """The posterior of every voxel.

    Args:
        signal: [..., volumes], in any units.
        model: a built-in model's name, a subclass of `Model`, or "FILE.py:CLASS".
        posterior: a trained posterior or its checkpoint, which also supplies every setting not given.
            Without one, a shipped posterior is checked on `protocol` and used, or else one is trained and cached.
        mask: the voxels to fit. Without one, a mask is made, except for crops and tables of voxels.
        sigma: the noise of one real channel in the signal's units, as a number or a map. Without it, σ is
            estimated, or where that is impossible, averaged over.
        noise: a `Noise`, or the kind of one. The default is Rician, unless negative values are common.
        denoise: denoise the image by MP-PCA, once σ has been estimated.
        denoised: it is denoised already, and `sigma` is that of the original.
        ventricles: a mask in which to measure the free-water diffusivity.
        steps: train a posterior for this protocol, for so many steps, even where one is shipped.
        chunk_size: how many voxels are worked on at once; it changes nothing but rounding.

    The other arguments are those of `train`.
    """
    where = torch_device(device)
    if chunk_size < 1:
        raise InputError(f"chunk_size is {chunk_size}. Give 1 or more.")
    if denoise and denoised:
        raise InputError("The scan is said to be denoised already. Leave out --denoise or --denoised.")
    given, path = _given_posterior(posterior, model, steps)
    voxels = Voxels.select(signal, protocol, mask)
    warnings = Warnings()
    source = str(path or "The posterior")
    fixed = given if given and not given.serves_any_protocol else None
    chosen_noise = fixed.noise if fixed else noise_rules.default(voxels, noise, warnings)
    chosen_noise = noise_rules.settle(voxels, sigma, chosen_noise, source if fixed else None, warnings, denoised)
    free_water = noise_rules.free_water(signal, voxels, chosen_noise, ventricles, free_water_diffusivity)
    built = _model(model, given, protocol, prior, free_water, model_options)
    if given is not None:
        given = given.transferred(built, source, chosen_noise)
        _check_settings(given, noise, summary, source)

    log.info("Mask: %s (%d voxels).", voxels.mask_method, len(voxels.status))
    warnings.extend(voxels.warnings + structural_warnings(built) + protocol_warnings(protocol))
    snr = noise_rules.screen(voxels, chosen_noise, warnings)
    if denoise:
        voxels.signal = noise_rules.denoise(signal, voxels)
    snrs = voxels.snr()
    levels = None if snrs is None else NoiseLevels.of(snrs, voxels.usable_error())
    if given is None:
        choice = posteriors.choose(built, chosen_noise, summary, steps, levels, where, progress)
    else:
        choice = posteriors.given(given, path, levels, where)
    used = choice.posterior
    notes = [*built.notes(), *used.features.summary.notes]
    for note in notes:
        log.info(note)
    warnings.extend(choice.warnings(snr))

    measurements = maps.Measurements(used, voxels.signal, voxels.noise_inputs(), np.flatnonzero(voxels.usable))
    test = MisfitTest(used)
    found = maps.posterior_maps(measurements, test.statistics, chunk_size)
    if not found.finite.any():
        raise InputError("No voxel has a signal that diffusion could give. Check the image's scaling.")
    if not found.finite.all():
        voxels.status[measurements.rows[~found.finite]] = Status.NOT_FINITE
        measurements.rows, found = measurements.rows[found.finite], found.keep(found.finite)
    scores = test.scores(found.checks)
    warnings.extend(voxels.losses() + misfit_warnings(scores > 1, voxels.sigma is not None, choice.source == "shipped"))
    warnings.extend(bound_warnings(built, {name: own["median"][scores <= 1] for name, own in found.statistics.items()}))
    record = _record(used, voxels, snr) | {"notes": notes, "denoised": denoise or denoised} | choice.record()
    record["misfit"] = {"share": float(np.mean(scores > 1)) if scores.size else 0.0}
    shape = signal.shape if isinstance(signal, Series) else np.shape(signal)
    return Result(measurements, voxels, shape[:-1], found, scores, warnings.found, record)


def _given_posterior(
    posterior: train.PosteriorLike | None, model: ModelLike | None, steps: int | None
) -> tuple[Posterior | None, Path | None]:
    if posterior is not None and steps is not None:
        raise InputError("With a checkpoint nothing is trained. Leave out the number of training steps.")
    path = Path(posterior) if isinstance(posterior, str | Path) else None
    return None if posterior is None else train.as_posterior(posterior, model), path


def _model(
    model: ModelLike | None,
    given: Posterior | None,
    protocol: Protocol,
    prior: PriorChanges | None,
    free_water: float | None,
    options: dict[str, str] | None,
) -> Model:
    if given is None:
        if model is None:
            raise InputError(NO_MODEL)
        return model_type(model)(protocol, prior, FREE_WATER if free_water is None else free_water, options)
    trained = given.model
    kind = type(trained) if model is None else model_type(model)
    if kind.name != trained.name:
        raise InputError(f"The posterior is for the model {trained.name}, not {kind.name}. Choose that model.")
    free_water = trained.free_water if free_water is None else free_water
    return kind(protocol, trained.prior_changes | dict(prior or {}), free_water, trained.chosen | (options or {}))


def _check_settings(given: Posterior, noise: Noise | str | None, summary: str | None, source: str) -> None:
    remedy = "Leave out that option, or the checkpoint."
    own = given.noise.kind, given.noise.coils, given.noise.scatter
    asked = (noise.kind, noise.coils, noise.scatter) if isinstance(noise, Noise) else (noise, *own[1:])
    if noise is not None and asked != own:
        raise InputError(f"{source} was trained for {own[0]} noise, {own[1]} coil(s), scatter {own[2]:g}. {remedy}")
    if summary not in (None, given.features.summary.name):
        raise InputError(f"{source} was trained on the summary {given.features.summary.name}. {remedy}")


def _record(posterior: Posterior, voxels: Voxels, snr: float | None) -> dict[str, Any]:
    model = posterior.model
    return {
        "model": model.name,
        "model_options": model.chosen,
        "protocol": model.protocol.describe(),
        "prior": {
            p.name: {"value": p.low} if p.is_fixed else {"low": p.low, "high": p.high, "scale": p.scale}
            for p in model.prior.parameters.values()
        },
        "free_water_diffusivity": model.free_water,
        "units": {p.name: p.unit for p in model.reported},
        "summary": posterior.features.summary.name,
        "noise": asdict(posterior.noise) | {"sigma": voxels.sigma_method, "median_snr": snr},
        "mask": voxels.mask_method,
        "voxels": {code.name.lower(): int((voxels.status == code).sum()) for code in Status if code},
        "calibration": None if posterior.serves_any_protocol else posterior.calibration,
    }
