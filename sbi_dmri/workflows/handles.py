"""What users hold of a posterior and of a scan: only what is promised."""

from typing import TYPE_CHECKING, Any

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol

if TYPE_CHECKING:
    from sbi_dmri.flows.posterior import Posterior
    from sbi_dmri.io.scan import Scan


class TrainedPosterior:
    """To be given to `fit`, `diagnose` or `to_sbi`."""

    def __init__(self, posterior: "Posterior") -> None:
        self._inner = posterior

    def __repr__(self) -> str:
        return repr(self._inner)

    @property
    def parameters(self) -> list[str]:
        return self._inner.parameters

    @property
    def protocol(self) -> Protocol:
        """That which it was trained for; or, if it serves any, last used on."""
        return self._inner.protocol

    @property
    def calibration(self) -> list[dict[str, Any]]:
        """Its coverage and error on fresh simulations, by SNR and parameter."""
        return self._inner.calibration


class LoadedScan:
    """A scan in memory.

    Attributes:
        signal: [x, y, z, volumes], float32.
        warnings: doubts about the files.
        inferred: the units, and whatever else, that had to be inferred from them.
    """

    def __init__(self, scan: "Scan") -> None:
        self.signal: np.ndarray = scan.series.whole()
        self.protocol, self.affine = scan.protocol, scan.grid.affine
        self.warnings, self.inferred, self._inner = scan.warnings, scan.inferred, scan

    def __repr__(self) -> str:
        return f"LoadedScan({self.signal.shape}, {self.protocol!r})"
