"""What is worked out on request for single voxels: their densities, solutions and signals."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy.typing import ArrayLike

from sbi_dmri._runtime.threads import in_chunks
from sbi_dmri.diagnostics.degeneracy import Solution, solutions
from sbi_dmri.diagnostics.generalization import predictions
from sbi_dmri.errors import InputError
from sbi_dmri.flows.fascicles import NO_JOINT_DENSITY
from sbi_dmri.inference.maps import CHUNK, joint_draws
from sbi_dmri.inference.prediction import Predictor
from sbi_dmri.results.fitted import FittedScan
from sbi_dmri.scan.placement import Voxel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SOLUTION_DRAWS = 4000  # of all the voxels together; judgement


def draws_of(fitted: FittedScan, voxel: Voxel, n: int, seed: int) -> dict[str, np.ndarray]:
    """[n] under each parameter."""
    joint = joint_draws(fitted.measurements, fitted.placement.row(voxel), n, seed)
    return {name: draws[0] for name, draws in joint.items()}


def log_density(fitted: FittedScan, values: Mapping[str, ArrayLike], voxel: Voxel) -> np.ndarray:
    """As `Result.log_prob`."""
    posterior = fitted.posterior
    if not posterior.has_joint_density:
        raise InputError(f"{fitted.model.name} {NO_JOINT_DENSITY}")
    names = [p.name for p in fitted.model.coordinates]
    if missing := [name for name in names if name not in values]:
        raise InputError(f"The density needs {', '.join(missing)} too. Give all of {', '.join(names)}.")
    columns = np.broadcast_arrays(*(np.asarray(values[name], np.float32) for name in names))
    tissue = {name: torch.tensor(x.ravel(), device=posterior.device) for name, x in zip(names, columns, strict=True)}
    in_unit_cube = partial(fitted.measurements.log_density, fitted.placement.row(voxel))
    return posterior.in_own_units(in_unit_cube, tissue).cpu().numpy().reshape(columns[0].shape)


def corner_plot(
    fitted: FittedScan,
    voxel: Voxel,
    parameters: Sequence[str],
    n: int,
    seed: int = 0,
    truth: Mapping[str, float] | None = None,
) -> "Figure":
    from sbi_dmri.plots.voxel import corner

    known = {p.name: p for p in fitted.model.reported}
    draws = draws_of(fitted, voxel, n, seed)
    # Those of an absent fascicle have no spread to show.
    shown = [known[name] for name in parameters if np.ptp(draws[name]) > 0]
    if not shown:
        raise InputError(f"None of those parameters varies in voxel {voxel}. Choose others.")
    return corner(draws, shown, truth)


@torch.no_grad()
def solutions_of(fitted: FittedScan, rows: np.ndarray, seed: int = 0) -> list[Solution]:
    """The separate modes of the average of the `rows`' joint posteriors."""
    if not fitted.posterior.has_joint_density:
        raise InputError("The solutions of a model with fascicles are its counts: see n_fascicles_probability.")
    joint = joint_draws(fitted.measurements, rows, _SOLUTION_DRAWS // len(rows), seed)
    draws = {name: x.ravel() for name, x in joint.items()}
    tissue = {name: torch.tensor(x, device=fitted.posterior.device) for name, x in draws.items()}
    unit = fitted.model.to_unit(tissue)[0].nan_to_num().clamp(0, 1)
    log_densities = torch.stack([fitted.measurements.log_density(row, unit) for row in rows[:, None]])
    return solutions(draws, fitted.model.coordinates, unit.cpu().numpy(), log_densities.logsumexp(0).cpu().numpy())


def measured_and_predicted(fitted: FittedScan, voxel: Voxel) -> tuple[np.ndarray, np.ndarray]:
    """S/S₀, each [volumes]."""
    measurements = fitted.measurements
    predictor = Predictor(fitted.posterior, np.ones(len(fitted.scan.protocol), bool))
    in_scan = measurements.rows[fitted.placement.row(voxel)]
    sigma = None if measurements.sigma is None else measurements.sigma[in_scan]
    predicted, measured = predictions(predictor, 0, measurements.signal[in_scan], sigma, seed=0)
    return measured[0], predicted[0]


def summary_images(fitted: FittedScan) -> dict[str, np.ndarray]:
    """An image under the name of each summary statistic of the signal."""
    features, measurements = fitted.posterior.features, fitted.measurements

    def summarise(part: slice) -> torch.Tensor:
        signal, _ = measurements.inputs(part)
        return features.invariants(signal)

    columns = torch.cat(in_chunks(summarise, len(measurements), CHUNK, fitted.posterior.device)).T.cpu().numpy()
    return {name: fitted.placement.image(x) for name, x in zip(features.summary.names, columns, strict=True)}
