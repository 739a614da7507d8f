"""A quick diffusion tensor's eigenvectors, from which orientations are refined."""

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.acquisition.protocol import Protocol

# All of these are judgement, and stored posteriors depend on them.
_TYPICAL_DIFFUSIVITY = 0.6  # µm²/ms; each volume is weighted by the signal that this leaves
_HIGHEST_B = 12  # ms/µm², beyond which the weight falls no further
_SIGNAL_RANGE = (0.02, 10)  # of S₀, within which the logarithm is taken


class TensorFrame:
    """From the `kept` volumes alone. `b_scale` is the free-water diffusivity over 3 µm²/ms."""

    def __init__(self, protocol: Protocol, kept: np.ndarray, b_scale: float, by_shell: bool = False) -> None:
        """`by_shell` keeps a jitter in b from using up the few degrees of freedom of a short protocol."""
        b = protocol.b * b_scale
        deviatoric = protocol.btensors / 1000 * b_scale - b[:, None, None] * np.eye(3) / 3
        # A cubic in b takes up the isotropic decay, which is not exponential.
        nominal = b.copy()
        if by_shell:
            for volumes in protocol.reference_groups + [shell.volumes for shell in protocol.shells]:
                nominal[volumes] = b[volumes].mean()
        design = np.column_stack([-deviatoric.reshape(-1, 9), np.vander(nominal / b.max(), 4)])
        weights = kept * np.exp(-_TYPICAL_DIFFUSIVITY * np.minimum(b, _HIGHEST_B))
        self._fit = torch.tensor((np.linalg.pinv(design * weights[:, None], 1e-8) * weights)[:9].T)

    def __call__(self, signal: Tensor) -> Tensor:
        """Eigenvectors as columns [n, 3, 3], by falling eigenvalue, from S/S₀ [n, volumes].

        D is from the weighted linear fit of ln S = −(B − bI/3):D + a cubic in b.
        """
        tensor = (signal.clamp(*_SIGNAL_RANGE).log() @ self._fit.to(signal)).view(-1, 3, 3)
        # Apple's MPS has no eigh.
        return torch.linalg.eigh(tensor.cpu()).eigenvectors.flip(2).to(signal.device)
