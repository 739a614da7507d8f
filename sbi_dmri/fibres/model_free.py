"""dipy's Q-ball and DSI ODFs, as MRtrix's harmonics in the scanner's frame."""

import warnings
from collections.abc import Callable

import numpy as np

from sbi_dmri.acquisition import harmonics
from sbi_dmri.acquisition.directions import spread_directions
from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.fibres.deconvolution import ORDER

# These are judgement.
_CHUNK = 2048  # voxels
_SAMPLED_DIRECTIONS = 180  # four for each harmonic
_QBALL_ORDER = 6  # or less, if the shell has too few directions
_QBALL_B = 2.5  # ms/µm²; the shell nearest to it is used
_LATTICE_ERROR = 0.25  # how far a volume may lie from a point of the lattice, in its steps
_SMALLEST_LATTICE = 2  # its radius, in steps

_LARGEST_LATTICE = 8  # dipy's grid in q is 17 points wide

Reconstruction = Callable[[np.ndarray], np.ndarray]  # from [voxels, volumes] to [voxels, 45]


def reconstruction(kind: str, protocol: Protocol, to_scanner: np.ndarray) -> Reconstruction:
    """Refuses a protocol that does not suit `kind`, before any voxel is seen.

    Both kinds estimate ODF(u) = ∫ P(r u) r² dr, of the propagator P. DSI takes P as the Fourier transform of
    E = S/S₀ on the lattice in q. Q-ball takes one shell, as 1/4π + FRT{∇² ln(−ln E)}/16π², with the Funk–Radon
    transform and the Laplacian on the sphere (Aganj et al. 2010). The amplitudes [voxels, 180] are fitted with
    harmonics c [voxels, 45] by least squares, and divided by √(4π) c₀₀, so that each ODF integrates to 1.
    """
    from dipy.core.gradients import gradient_table
    from dipy.core.sphere import Sphere
    from dipy.reconst.dsi import DiffusionSpectrumModel
    from dipy.reconst.shm import CsaOdfModel

    if len(protocol.plain.reference_groups) < len(protocol.echoes):
        raise InputError("--odf needs b = 0 volumes at every echo time, and one has none. Use --fod instead.")
    axes = np.asarray(protocol.bvecs)
    volumes, mirrored = _qball_shell(protocol) if kind == "qball" else _lattice(protocol)
    reference = next(b0 for b0, echo in zip(protocol.references, protocol.echoes, strict=True) if volumes[0] in echo)
    used = np.append(volumes, mirrored)
    bvecs = np.concatenate([np.zeros((1, 3)), axes[volumes], -axes[mirrored]])
    table = gradient_table(np.append(0, protocol.bvals[used]), bvecs=bvecs)
    sphere = Sphere(xyz=spread_directions(_SAMPLED_DIRECTIONS).copy())
    to_harmonics = np.linalg.pinv(harmonics.basis(sphere.vertices @ to_scanner.T, ORDER)).T

    def reconstruct(signal: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PendingDeprecationWarning)  # on a basis that is not used here
            order = harmonics.supported_order(axes[volumes], _QBALL_ORDER)
            model = CsaOdfModel(table, order) if kind == "qball" else DiffusionSpectrumModel(table)
            sh_chunks = []
            for part in np.array_split(signal, len(signal) // _CHUNK + 1):
                data = np.column_stack([part[:, reference].mean(1), part[:, used]]).astype(float)
                sh_chunks.append(model.fit(data).odf(sphere) @ to_harmonics)
        sh = np.concatenate(sh_chunks)
        return (sh / (np.sqrt(4 * np.pi) * sh[:, :1])).astype(np.float32)

    return reconstruct


def _qball_shell(protocol: Protocol) -> tuple[np.ndarray, np.ndarray]:
    """The linear shell nearest b = 2500 among those whose directions determine order 4 (Aganj et al. 2010)."""
    axes = np.asarray(protocol.bvecs)
    shells = [s for s in protocol.shells if s.bshape == 1 and harmonics.supported_order(axes[s.volumes], 4) == 4]
    if not shells:
        raise InputError("Q-ball needs a linear shell of 15 or more well-spread directions. Leave out --odf qball.")
    return min(shells, key=lambda shell: abs(shell.b - _QBALL_B)).volumes, np.empty(0, int)


def _lattice(protocol: Protocol) -> tuple[np.ndarray, np.ndarray]:
    """One volume for each point of the lattice in q, and those of them whose opposite point is missing.

    In lattice steps, q = g √(b / b_min), [volumes, 3]. A missing point is filled in by E(−q) = E(q).
    """
    volumes = np.flatnonzero(~protocol.is_b0)
    q = np.asarray(protocol.bvecs)[volumes] * np.sqrt(protocol.b[volumes] / protocol.b[volumes].min())[:, None]
    points, first = np.unique(q.round().astype(int), axis=0, return_index=True)
    on_lattice = np.abs(q - q.round()).max() < _LATTICE_ERROR and (protocol.bshape[volumes] == 1).all()
    radius = np.abs(points).max()
    if not on_lattice or not _SMALLEST_LATTICE <= radius <= _LARGEST_LATTICE or len(protocol.echoes) > 1:
        raise InputError("DSI needs linear encodings on a Cartesian lattice in q. For shells, choose --odf qball.")
    known = set(map(tuple, points.tolist()))
    lacks_opposite = [tuple(point) not in known for point in (-points).tolist()]
    return volumes[first], volumes[first][lacks_opposite]
