"""From a scan to posterior maps: for arrays, and from files to files."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from sbi_dmri._runtime.devices import torch_device
from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.diagnostics.maps import bound_findings, misfit_findings
from sbi_dmri.diagnostics.misfit import MisfitTest
from sbi_dmri.diagnostics.protocol import structural_findings
from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding, announce, note
from sbi_dmri.inference import maps
from sbi_dmri.inference.nonlinearity import refined
from sbi_dmri.io.images.maps import write_image
from sbi_dmri.io.jobs import FitOptions, Inputs
from sbi_dmri.io.scan import StoredScan
from sbi_dmri.io.tables.labels import write_rows
from sbi_dmri.posteriors.handle import PosteriorLike
from sbi_dmri.posteriors.request import Request
from sbi_dmri.posteriors.selection import Choice
from sbi_dmri.regions.averages import as_labels
from sbi_dmri.results import orientations
from sbi_dmri.results.outputs import write_fascicles, write_samples, write_tensor, writing_maps
from sbi_dmri.results.record import fit_record
from sbi_dmri.results.result import Result
from sbi_dmri.results.stored_regions import region_file
from sbi_dmri.scan.noise import denoise as with_denoising
from sbi_dmri.scan.scan import Scan, Settings
from sbi_dmri.scan.series import Series, as_series
from sbi_dmri.scan.stages import prepare
from sbi_dmri.scan.status import Status, losses
from sbi_dmri.simulators.lookup import ModelLike
from sbi_dmri.simulators.model import PriorChanges
from sbi_dmri.simulators.models.dti import Dti
from sbi_dmri.simulators.noise import Noise
from sbi_dmri.workflows.regions import add_population, check_learnable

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
    chunk_size: int = maps.MAP_CHUNK,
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
        mask, sigma, ventricles, noise, denoise, denoised, free_water_diffusivity, repair, grad_dev=grad_dev
    )
    request = Request(
        model, posterior, prior, model_options, summary, steps, torch_device(device), progress, ideal_tissue
    )
    if learn_prior:
        check_learnable(request.kind)
    atlas = None if labels is None else as_labels(labels, _spatial_shape(signal))
    result = _fit(signal, protocol.with_b0_threshold(b0_threshold), settings, request, chunk_size)
    add_population(result, atlas, {}, learn_prior, seed=0)
    return result


def _spatial_shape(image: ArrayLike | Series) -> tuple[int, ...]:
    return (image.shape if isinstance(image, Series) else np.shape(image))[:-1]


def _fit(
    image: ArrayLike | Series,
    protocol: Protocol,
    settings: Settings,
    request: Request,
    chunk_size: int = maps.MAP_CHUNK,
    of_files: Sequence[Finding] = (),
) -> Result:
    request.check_against(settings.noise)
    request.kind.check_protocol(protocol)
    scan = prepare(
        image, protocol, replace(settings, trained_for=request.trained_for, relaxation=request.kind.needs_te)
    )
    model = request.model_for(scan)
    findings = [*of_files, *announce([*scan.findings, *structural_findings(model)])]
    scan = refined(scan, model)
    choice = request.posterior_for(scan, model)
    findings += announce(choice.findings(scan.median_snr()))
    if settings.denoise:
        scan = with_denoising(scan)
    scan = scan.having(image=as_series([]))  # a result must not keep the whole image alive
    return _infer(scan, choice, _spatial_shape(image), chunk_size, findings, settings.denoise or settings.denoised)


def _infer(
    scan: Scan, choice: Choice, shape: tuple[int, ...], chunk_size: int, findings: list[Finding], denoised: bool
) -> Result:
    posterior, test = choice.posterior, MisfitTest(choice.posterior)
    notes = [*posterior.model.notes(), *posterior.features.summary.notes]
    for sentence in notes:
        log.info(sentence)
    voxels = maps.Measurements(posterior, scan.signal, scan.noise_inputs(), np.flatnonzero(scan.usable))
    estimates, late = maps.posterior_maps(voxels, test.statistics, chunk_size), []
    if not estimates.finite.any():
        raise InputError("No voxel has a signal that diffusion could give. Check the image's scaling.")
    if not estimates.finite.all():
        overflowed = np.isin(np.arange(len(scan.status)), voxels.rows[~estimates.finite])
        scan = scan.excluding(overflowed, Status.NOT_FINITE)
        late = losses(scan.status[overflowed], len(scan.status))
        voxels.rows, estimates = voxels.rows[estimates.finite], estimates.keep(estimates.finite)
    scores = test.scores(estimates.checks)
    medians = {name: statistics["median"] for name, statistics in estimates.statistics.items()}
    late += misfit_findings(
        scores > 1, scan.sigma is not None, choice.source == "shipped" and not posterior.model.has_departures
    )
    late += bound_findings(posterior.model, medians, scores <= 1)
    record = fit_record(posterior, scan) | {"notes": notes, "denoised": denoised} | choice.record()
    record["misfit"] = {"share": float(np.mean(scores > 1))}
    return Result(voxels, scan, shape, estimates, scores, findings + announce(late), record)


def request_of(options: FitOptions, progress: bool = True) -> Request:
    wishes = options.prior, options.model_options, options.summary, options.train_steps
    return Request(
        options.model, options.checkpoint, *wishes, torch_device(options.device), progress, options.ideal_tissue
    )


def fit_inputs(inputs: Inputs, options: FitOptions, progress: bool = True) -> Result:
    stored, request = inputs.scan, request_of(options, progress)
    kind = request.kind
    try:
        orientations.check_scan(stored, kind, options)
        settings = inputs.settings(options)
        settings = replace(settings, orientations=settings.orientations or kind.has_fascicles or issubclass(kind, Dti))
        if options.learn_prior:
            check_learnable(kind)
        result = _fit(stored.series, stored.protocol, settings, request, of_files=stored.findings)
        add_population(result, inputs.labels, inputs.names, options.learn_prior, options.seed)
        if issubclass(kind, Dti) and (reason := _why_no_tensor(result, stored)):
            result._add(note("no_tensor", f"The tensor is not written, since {reason}"))
        return result
    except InputError as error:
        raise InputError(f"Fitting {', '.join(map(str, inputs.files.dwi))}: {error}") from error


def _why_no_tensor(result: Result, stored: StoredScan) -> str | None:
    if "tensor" not in result.extras:
        return "its axes need six well-spread directions."
    if stored.to_scanner is None:
        return "the table does not say which frame its directions are in. Give --bval and --bvec, or MRtrix's x y z b."
    return None


def write_result(folder: Path, result: Result, inputs: Inputs, options: FitOptions) -> None:
    stored = inputs.scan
    with writing_maps(folder, result, stored.grid, options.save_summaries, options.maps):
        if options.samples:
            write_samples(folder, result, stored.grid, options.samples, options.seed)
        if stored.to_scanner is not None:
            write_fascicles(folder, result, stored.grid, stored.to_scanner)
            write_tensor(folder, result, stored.grid, stored.to_scanner)
        orientations.write_orientations(folder, result, stored, options)
        if regions := result._regions:
            write_rows(folder / "regions.tsv", regions)
        if inputs.labels is not None and (posteriors := region_file(result)):
            posteriors.write(folder / "regions.npz")
            write_image(
                folder / "qc/labels.nii.gz", inputs.labels.astype(np.min_scalar_type(inputs.labels.max())), stored.grid
            )
        if options.no_report:
            return
        from sbi_dmri.report.fit_page import write_report

        title = ", ".join(path.name for path in inputs.files.dwi)
        try:
            write_report(folder / "report.html", result, stored.grid, title)
        except OSError:
            raise
        except Exception as error:  # a picture must not cost the maps
            result._add(
                Finding("report_failed", f"The report could not be made ({error!r}); the maps are not affected.")
            )
