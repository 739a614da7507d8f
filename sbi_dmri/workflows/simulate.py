"""Signals with a known truth."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from numpy.typing import ArrayLike

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.io.gradients import write_protocol
from sbi_dmri.io.gradients.frames import fsl_to_scanner
from sbi_dmri.io.images.grid import Grid
from sbi_dmri.io.images.maps import write_image
from sbi_dmri.simulators import odf
from sbi_dmri.simulators.departures import KEY
from sbi_dmri.simulators.fascicles import MOST
from sbi_dmri.simulators.lookup import ModelLike, model_type
from sbi_dmri.simulators.measurement import measured
from sbi_dmri.simulators.model import FREE_WATER, Model, PriorChanges
from sbi_dmri.simulators.noise import Noise
from sbi_dmri.simulators.phantom import phantom as phantom_tissue
from sbi_dmri.simulators.prior import Tissue

_CHUNK = 2048  # voxels; bounds the memory. Noise is drawn chunk by chunk, so changing it changes the draws


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated voxels, with S₀ = 1.

    Attributes:
        signal: [n, volumes], or [x, y, 1, volumes] for a phantom.
        truth: each parameter's value in each voxel.
        sigma: the noise added; 0 if none was.
        mask: where there is tissue.
    """

    signal: np.ndarray = field(repr=False)
    protocol: Protocol
    truth: dict[str, np.ndarray] = field(repr=False)
    sigma: float
    mask: np.ndarray = field(repr=False)


def simulate(
    protocol: Protocol,
    model: ModelLike,
    n: int = 1000,
    *,
    snr: float | None = None,
    noise: Noise | str = "rician",
    prior: PriorChanges | None = None,
    odf_sh: ArrayLike | None = None,
    phantom: bool = False,
    free_water_diffusivity: float = FREE_WATER,
    model_options: dict[str, str] | None = None,
    departures: bool = False,
    seed: int = 0,
) -> Simulation:
    """Draw `n` tissues from the prior, or make a brain-like `phantom`, and compute their signals.

    Args:
        snr: S₀/σ; None leaves the signal free of noise.
        prior: changes to the prior; {name: value} sets a parameter. Here `p2` may be set too, and gives one
            Watson lobe about a random axis.
        odf_sh: an ODF for every voxel or for each, as real even harmonics in MRtrix's basis, in the frame of
            the b-vectors. It replaces the random ODFs of the models that allow any.
        departures: add the ways in which real tissue and scans depart from the model, as training does.

    The other arguments are those of `train`.
    """
    if n < 1 or seed < 0 or not (snr is None or snr > 0):
        raise InputError(f"n = {n}, SNR {snr} and seed {seed} cannot be simulated. Give n ≥ 1, SNR > 0 and seed ≥ 0.")
    kind = model_type(model)
    changes = dict(prior or {})
    p2 = None if "p2" in kind(protocol).prior.parameters else changes.pop("p2", None)
    built = kind(protocol, changes, free_water_diffusivity, model_options).with_departures(departures)
    generator = torch.Generator().manual_seed(seed)
    if phantom:
        mask, tissue = phantom_tissue(built, generator)
    else:
        mask, tissue = np.ones(n, bool), built.draw(n, generator)
    if p2 is not None or odf_sh is not None:
        tissue = _with_odf(built, tissue, p2, odf_sh, generator)
    if departures and phantom:
        tissue |= built.draw_departures(tissue, generator)
    return scanned(built, mask, tissue, snr, Noise(noise) if isinstance(noise, str) else noise, generator)


def scanned(
    model: Model, mask: np.ndarray, tissue: Tissue, snr: float | None, noise: Noise, generator: torch.Generator
) -> Simulation:
    """The measurement of a `tissue` that has a row for each voxel in `mask`."""
    protocol = model.protocol
    flat = np.zeros((mask.size, len(protocol)), np.float32)
    rows = np.flatnonzero(mask)
    with torch.no_grad():
        for start in range(0, len(rows), _CHUNK):
            part = slice(start, start + _CHUNK)
            flat[rows[part]] = model.real_signal({name: value[part] for name, value in tissue.items()}).numpy()
    if not np.isfinite(flat).all():
        raise InputError(f"The signal of {model.name} is not finite everywhere in its prior. Narrow the prior.")
    sigma = 0.0 if snr is None else 1 / snr
    if sigma:
        departs = torch.zeros(mask.size)  # which voxels depart from the model
        departs[torch.from_numpy(rows)] = tissue.get(KEY + "any", torch.zeros(()))
        for block, marks in zip(torch.from_numpy(flat).split(_CHUNK), departs.split(_CHUNK), strict=True):
            level = torch.full((len(block), 1), sigma)
            if model.has_departures:
                block.copy_(measured(block, protocol, noise, level, marks, generator))
            else:
                block.copy_(noise.apply(block, level, generator))
    return Simulation(flat.reshape(*mask.shape, -1), protocol.plain, model.truth_maps(tissue, mask), sigma, mask)


def write_simulation(folder: Path, simulation: Simulation) -> Grid:
    """As a scan that `fit` reads with no further options, and its truth."""
    grid = write_scan(folder / "dwi", simulation)
    write_image(folder / "mask.nii.gz", simulation.mask.reshape(grid.shape).astype(np.uint8), grid)
    truth = {name: values.reshape(*grid.shape, -1) for name, values in simulation.truth.items()}
    if "direction_1" in truth:
        to_scanner = fsl_to_scanner(grid.affine)
        peaks = [truth[f"f_{j}"] * truth.pop(f"direction_{j}") @ to_scanner.T for j in range(1, MOST + 1)]
        truth["peaks"] = np.concatenate(peaks, 3, dtype=np.float32)
    for name, values in truth.items():
        write_image(folder / f"truth/{name}.nii.gz", values[..., 0] if values.shape[3] == 1 else values, grid)
    return grid


def write_scan(stem: Path, simulation: Simulation) -> Grid:
    """STEM.nii.gz and its tables."""
    # A phantom's fibres run along its voxel axes as the b-vectors do, which by FSL's rule needs a left-handed grid.
    grid = Grid.plain(simulation.mask.shape, np.diag([-2.0, 2, 2, 1]) if simulation.mask.ndim == 3 else None)
    write_image(stem.with_name(f"{stem.name}.nii.gz"), simulation.signal.reshape(*grid.shape, -1), grid)
    write_protocol(simulation.protocol, stem)
    return grid


def _with_odf(model: Model, tissue: Tissue, p2: object, odf_sh: ArrayLike | None, generator: torch.Generator) -> Tissue:
    """The `tissue` with the user's ODF in place of its random one."""
    if "p2" not in tissue or (p2 is not None and odf_sh is not None):
        raise InputError(f"Give either p2 or odf_sh, and neither for a model with an ODF of its own ({model.name}).")
    without_odf = {name: value for name, value in tissue.items() if not name.startswith("odf_")}
    if odf_sh is None:
        return without_odf | _watson_lobe(p2, tissue["p2"], generator)
    return without_odf | _given_harmonics(odf_sh, tissue["p2"])


def _watson_lobe(p2: object, like: torch.Tensor, generator: torch.Generator) -> Tissue:
    """About a random axis in each voxel. `like` is any [voxels] of the tissue."""
    if not isinstance(p2, int | float) or not 0 <= p2 <= 1:
        raise InputError(f"p2 is {p2!r}. Give one number from 0 to 1.")
    axis = odf.random_axes((len(like), 1), like, generator)
    if p2 == 1:
        return {"odf_axis": axis, "p2": torch.ones_like(like)}
    return odf.lobes(axis, torch.full_like(like, p2)[:, None], torch.ones_like(like)[:, None])


def _given_harmonics(odf_sh: ArrayLike, like: torch.Tensor) -> Tissue:
    """Scaled to integrate to 1, which makes the first coefficient 1/√(4π)."""
    given = torch.atleast_2d(torch.tensor(np.asarray(odf_sh), dtype=like.dtype))
    order = (np.sqrt(8 * given.shape[-1] + 1) - 3) / 2  # even degrees up to L have (L + 1)(L + 2)/2 coefficients
    if given.ndim != 2 or order % 2 or len(given) not in (1, len(like)) or not (given[:, 0] > 0).all():
        raise InputError(
            f"odf_sh has shape {tuple(given.shape)}. Give 1, 6, 15, 28… coefficients, the first positive, for "
            "every voxel or for each."
        )
    harmonics = (given / given[:, :1] / np.sqrt(4 * np.pi)).expand(len(like), -1)
    return {"odf_sh": harmonics, "p2": odf.p2_of(harmonics)}
