"""regions.npz, which holds a scan's region posteriors as plain arrays."""

import zipfile
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from sbi_dmri.errors import InputError

FORMAT = 1


@dataclass(frozen=True)
class RegionFile:
    """Each array is [regions, ...], but for `parameters`, `statistics` and `fluid`.

    Attributes:
        draws: joint draws of the region's true mean, [regions, draws, parameters].
        statistics: what each amplitude is: its degree, and its shell's b, shape, δ, Δ, echo time and volumes.
        amplitudes: their mean over the region, with the covariances of its `noise` and of its `systematic` error.
        slopes, gradients: at some draws, the derivatives of the amplitudes and of the parameters by coordinates that
            are standard normal under the prior: [regions, draws, statistics or parameters, coordinates].
        voxels, sizes: how many voxels went into the mean, and how many the atlas gives the region.
        unexplained: the share of its fitted voxels that are gross misfits.
        sensitivities: the amplitudes' derivatives, [regions, 4, statistics]. They are by the logarithms of the σ and
            of the scatter that the fit assumed, by the variance of a filter that blurs the scan (in squared voxels),
            and by the logarithm of the spread between the region's voxels.
        fluid: the amplitudes of the scan's fluid, and then their sensitivities: [5, statistics]. NaN if it has none.

    Files of release 0.2 lack the last four. They are read as having no voxel left out, no sensitivity and no fluid.
    """

    labels: np.ndarray
    names: np.ndarray
    parameters: np.ndarray
    voxels: np.ndarray
    misfit: np.ndarray
    draws: np.ndarray
    statistics: np.ndarray
    amplitudes: np.ndarray
    noise: np.ndarray
    systematic: np.ndarray
    slopes: np.ndarray
    gradients: np.ndarray
    sizes: np.ndarray
    unexplained: np.ndarray
    sensitivities: np.ndarray
    fluid: np.ndarray

    def write(self, path: Path) -> None:
        np.savez(path, format=np.array(FORMAT), **vars(self))

    @classmethod
    def read(cls, path: Path) -> "RegionFile":
        try:
            with path.open("rb") as file, np.load(file) as stored:
                version = int(stored["format"])
                if version == FORMAT:
                    arrays = _stand_ins(stored["voxels"], stored["amplitudes"]) | dict(stored)
                    return cls(**{field.name: arrays[field.name] for field in fields(cls)})
        except (OSError, ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{path} is damaged ({error}). Fit that scan again, with --overwrite.") from error
        raise InputError(f"{path} has the format {version}, which is newer than this program. Upgrade sbi-dmri.")


def _stand_ins(voxels: np.ndarray, amplitudes: np.ndarray) -> dict[str, np.ndarray]:
    regions, statistics = amplitudes.shape
    return {
        "sizes": voxels,
        "unexplained": np.zeros(regions),
        "sensitivities": np.zeros((regions, 4, statistics)),
        "fluid": np.full((5, statistics), np.nan),
    }
