"""From a scan to posterior maps.

`fit` takes arrays, and `fit_inputs` what the commands have read from files. Both run the pipeline, `_fit_scan`.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sbi_dmri._runtime.devices import torch_device
from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.diagnostics.maps import bound_findings, misfit_findings
from sbi_dmri.diagnostics.misfit import MisfitTest
from sbi_dmri.diagnostics.protocol import structural_findings
from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding, announce, note, recorded
from sbi_dmri.inference.maps import MAP_CHUNK, Measurements, posterior_maps
from sbi_dmri.inference.nonlinearity import refined
from sbi_dmri.inference.tensors import has_tensor
from sbi_dmri.io.jobs import FitOptions, Inputs
from sbi_dmri.io.scan import StoredScan
from sbi_dmri.posteriors.handle import PosteriorLike
from sbi_dmri.posteriors.request import Request
from sbi_dmri.posteriors.selection import Choice
from sbi_dmri.regions.averages import as_labels
from sbi_dmri.results import orientations, outputs
from sbi_dmri.results.fitted import MISFIT_LIMIT, FittedScan
from sbi_dmri.results.record import fit_record
from sbi_dmri.results.result import Result
from sbi_dmri.scan.noise import denoise
from sbi_dmri.scan.placement import Placement
from sbi_dmri.scan.scan import Scan, Settings
from sbi_dmri.scan.series import Series, as_series
from sbi_dmri.scan.stages import prepare
from sbi_dmri.scan.status import Status, losses
from sbi_dmri.simulators.lookup import ModelLike
from sbi_dmri.simulators.model import PriorChanges
from sbi_dmri.simulators.models.dti import Dti
from sbi_dmri.simulators.noise import Noise
from sbi_dmri.workflows.regions import check_learnable, pool_voxels

log = logging.getLogger("sbi_dmri")


def fit(
    signal: ArrayLike | Series,
    protocol: Protocol,
    model: ModelLike | None = None,
    *,
    posterior: PosteriorLike | None = None,
    mask: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    noise: Noise | str | None = None,
    denoise: bool = False,
    denoised: bool = False,
    repair: bool = True,
    b0_threshold: float | None = None,
    prior: PriorChanges | None = None,
    free_water_diffusivity: float | None = None,
    ventricles: ArrayLike | None = None,
    model_options: dict[str, str] | None = None,
    ideal_tissue: bool = False,
    grad_dev: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    learn_prior: bool = False,
    summary: str | None = None,
    steps: int | None = None,
    device: str = "cpu",
    chunk_size: int = MAP_CHUNK,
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
        repair: mend the faults that all voxels together reveal. If not, they are only warned of.
        b0_threshold: the highest b of the reference volumes, in s/mm², in place of the choice in `protocol`.
        ventricles: a mask in which to measure the free-water diffusivity.
        grad_dev: each voxel's gradient deviation [..., 9], as the HCP stores it, in the frame of the b-vectors.
        labels: an atlas in the signal's spatial shape, for `Result.regions` and `learn_prior`.
        learn_prior: make the maps under a prior that is learned from the scan: by region, and elsewhere by classes
            of tissue that are found in it.
        steps: train a posterior for this protocol, for so many steps, even where one is shipped.
        chunk_size: how many voxels are worked on at once; it changes nothing but rounding.

    The other arguments are those of `train`.
    """
    if chunk_size < 1:
        raise InputError(f"chunk_size is {chunk_size}. Give 1 or more.")
    settings = Settings(
        mask=mask,
        sigma=sigma,
        ventricles=ventricles,
        noise=noise,
        denoise=denoise,
        denoised=denoised,
        free_water=free_water_diffusivity,
        repair=repair,
        grad_dev=grad_dev,
    )
    request = Request(
        model=model,
        posterior=posterior,
        prior=prior,
        options=model_options,
        summary=summary,
        steps=steps,
        device=torch_device(device),
        progress=progress,
        ideal_tissue=ideal_tissue,
    )
    if learn_prior:
        check_learnable(request.kind)
    atlas = None if labels is None else as_labels(labels, _spatial_shape(signal))
    protocol = protocol.with_b0_threshold(b0_threshold)
    fitted = _fit_scan(signal, protocol, settings, request, atlas, {}, learn_prior=learn_prior, chunk_size=chunk_size)
    return Result(fitted)


def _fit_scan(
    image: ArrayLike | Series,
    protocol: Protocol,
    settings: Settings,
    request: Request,
    atlas: np.ndarray | None,
    region_names: Mapping[int, str],
    *,
    learn_prior: bool,
    seed: int = 0,
    chunk_size: int = MAP_CHUNK,
    findings_of_files: Sequence[Finding] = (),
) -> FittedScan:
    """The pipeline. `settings` are what the user says of the scan, and `request` what they ask of the posterior."""
    request.check_against(settings.noise)
    request.kind.check_protocol(protocol)

    # 1. Choose the voxels, mend the scan's faults, and measure its noise.
    settings = replace(settings, trained_for=request.trained_for, relaxation=request.kind.needs_te)
    scan = prepare(image, protocol, settings)

    # 2. Set the model up on this protocol, and let it refine any correction of gradient non-linearity.
    model = request.model_for(scan)
    findings = [*findings_of_files, *announce([*scan.findings, *structural_findings(model)])]
    scan = refined(scan, model)

    # 3. Find a network that serves this protocol and noise: the user's, a shipped one, or one that is trained now.
    choice = request.posterior_for(scan, model)
    findings += announce(choice.findings(scan.median_snr()))

    # 4. Denoise last, so that σ and the checks above are those of the scan as it was measured.
    if settings.denoise:
        scan = denoise(scan)
    scan = scan.having(image=as_series([]))  # a result must not keep the whole image alive

    # 5. Map each voxel's posterior, and test whether the model explains its signal.
    is_denoised = settings.denoise or settings.denoised
    fitted = _map_voxels(scan, _spatial_shape(image), choice, findings, is_denoised, chunk_size)

    # 6. Let voxels inform one another: the posteriors of regions, and the maps again under a learned prior.
    pool_voxels(fitted, atlas, region_names, learn_prior, seed)
    return fitted


def _map_voxels(
    scan: Scan, shape: tuple[int, ...], choice: Choice, earlier: list[Finding], is_denoised: bool, chunk_size: int
) -> FittedScan:
    posterior, model = choice.posterior, choice.posterior.model
    misfit_test = MisfitTest(posterior)
    notes = [*model.notes(), *posterior.features.summary.notes]
    for sentence in notes:
        log.info(sentence)

    voxels = Measurements(posterior, scan.signal, scan.noise_inputs(), np.flatnonzero(scan.usable))
    maps = posterior_maps(voxels, misfit_test.statistics, chunk_size)
    findings: list[Finding] = []
    if not maps.finite.any():
        raise InputError("No voxel has a signal that diffusion could give. Check the image's scaling.")
    if not maps.finite.all():
        overflowed = np.isin(np.arange(len(scan.status)), voxels.rows[~maps.finite])
        scan = scan.excluding(overflowed, Status.NOT_FINITE)
        findings += losses(scan.status[overflowed], len(scan.status))
        voxels.rows = voxels.rows[maps.finite]
        maps = maps.keep(maps.finite)

    scores = misfit_test.scores(maps.checks)
    is_misfit = scores > MISFIT_LIMIT
    medians = {name: statistics["median"] for name, statistics in maps.statistics.items()}
    is_shipped_ideal = choice.source == "shipped" and not model.has_departures
    findings += misfit_findings(is_misfit, scan.sigma is not None, is_shipped_ideal)
    findings += bound_findings(model, medians, scores <= MISFIT_LIMIT)

    record: dict[str, Any] = fit_record(posterior, scan) | {"notes": notes, "denoised": is_denoised} | choice.record()
    record["misfit"] = {"share": float(np.mean(is_misfit))}
    findings = earlier + announce(findings)
    record |= recorded(findings)
    warnings = record.pop("warnings")
    return FittedScan(
        measurements=voxels,
        scan=scan,
        placement=Placement(scan, shape),
        statistics=maps.statistics,
        extras=maps.extras,
        misfit_scores=scores,
        findings=findings,
        warnings=warnings,
        record=record,
    )


def _spatial_shape(image: ArrayLike | Series) -> tuple[int, ...]:
    return (image.shape if isinstance(image, Series) else np.shape(image))[:-1]


def fit_inputs(inputs: Inputs, options: FitOptions, progress: bool = True) -> FittedScan:
    """`fit` for the commands. Its refusals name the scan's files."""
    stored = inputs.scan
    request = request_of(options, progress)
    kind = request.kind
    try:
        orientations.check_scan(stored, kind, options)
        settings = inputs.settings(options)
        if kind.has_fascicles or issubclass(kind, Dti):
            settings = replace(settings, orientations=True)
        if options.learn_prior:
            check_learnable(kind)
        fitted = _fit_scan(
            stored.series,
            stored.protocol,
            settings,
            request,
            inputs.labels,
            inputs.names,
            learn_prior=options.learn_prior,
            seed=options.seed,
            findings_of_files=stored.findings,
        )
    except InputError as error:
        raise InputError(f"Fitting {', '.join(map(str, inputs.files.dwi))}: {error}") from error
    if issubclass(kind, Dti) and (reason := _why_no_tensor(fitted, stored)):
        fitted.add_finding(note("no_tensor", f"The tensor is not written, since {reason}"))
    return fitted


def request_of(options: FitOptions, progress: bool = True) -> Request:
    return Request(
        model=options.model,
        posterior=options.checkpoint,
        prior=options.prior,
        options=options.model_options,
        summary=options.summary,
        steps=options.train_steps,
        device=torch_device(options.device),
        progress=progress,
        ideal_tissue=options.ideal_tissue,
    )


def _why_no_tensor(fitted: FittedScan, stored: StoredScan) -> str | None:
    if not has_tensor(fitted.model):
        return "its axes need six well-spread directions."
    if stored.to_scanner is None:
        return "the table does not say which frame its directions are in. Give --bval and --bvec, or MRtrix's x y z b."
    return None


def write_result(folder: Path, fitted: FittedScan, inputs: Inputs, options: FitOptions) -> None:
    """Every file of `fit` but run.json."""
    stored, grid = inputs.scan, inputs.scan.grid
    with outputs.writing_maps(folder, fitted, grid, options.save_summaries, options.maps):
        if options.samples:
            outputs.write_samples(folder, fitted, grid, options.samples, options.seed)
        if stored.to_scanner is not None:
            outputs.write_fascicles(folder, fitted, grid, stored.to_scanner)
            outputs.write_tensor(folder, fitted, grid, stored.to_scanner)
        orientations.write_orientations(folder, fitted, stored, options)
        if inputs.labels is not None:
            outputs.write_regions(folder, fitted, grid, inputs.labels)
        if not options.no_report:
            _write_report(folder / "report.html", fitted, inputs)


def _write_report(path: Path, fitted: FittedScan, inputs: Inputs) -> None:
    from sbi_dmri.report.fit_page import write_report  # matplotlib is slow to load

    title = ", ".join(file.name for file in inputs.files.dwi)
    try:
        write_report(path, fitted, inputs.scan.grid, title)
    except OSError:
        raise
    except Exception as error:  # a picture must not cost the maps
        message = f"The report could not be made ({error!r}); the maps are not affected."
        fitted.add_finding(Finding("report_failed", message))
