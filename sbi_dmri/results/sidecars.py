"""NAME.json beside each image of orientations, whose frame, basis and layout no NIfTI header can state."""

from pathlib import Path
from typing import Any

from sbi_dmri.io.output.folder import write_json

_FRAME = {
    "ReferenceAxes": "xyz",
    "Frame": "The scanner's, as in MRtrix: x to the right, y to the front and z up; not the image's axes.",
}


def describe_harmonics(folder: Path, name: str, order: int) -> None:
    scale = "The fibre ODF, which integrates to f (1 - f_w)." if name == "fod" else "An ODF that integrates to 1."
    fields = {"SphericalHarmonicBasis": "MRtrix3", "SphericalHarmonicDegree": order}
    basis = "Real, orthonormal and of even degree: dipy's tournier07 with legacy=False."
    layout = "Volume l (l + 1) / 2 + m, from 0, holds degree l and phase m, for -l <= m <= l."
    _write(folder, name, "sh", fields | {"Basis": basis, "Layout": layout, "Description": scale})


def describe_peaks(folder: Path, name: str, length: str) -> None:
    layout = "x, y and z of the first peak, then of the second and the third. Their signs mean nothing."
    _write(folder, name, "3vector", {"Layout": layout, "Description": f"Each is as long as {length}."})


def describe_tensor(folder: Path, name: str, description: str = "One fascicle's diffusion tensor.") -> None:
    fields = {"Layout": "Dxx, Dyy, Dzz, Dxy, Dxz, Dyz, as in MRtrix.", "Units": "um^2/ms"}
    _write(folder, name, "param", fields | {"Description": description})


def _write(folder: Path, name: str, representation: str, fields: dict[str, Any]) -> None:
    write_json(folder / f"{name}.json", {"OrientationRepresentation": representation} | _FRAME | fields)
