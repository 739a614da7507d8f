"""The hand-derived summaries against their closed forms, against dipy, and against Coelho's Table 3.1.

An extractor's error is the median of |extracted − closed form| over tissues from the prior, as a share of
the closed form's interquartile range. `constant` is the error of always answering with the median.
"""

from typing import Any

import nibabel as nib
import numpy as np
import torch
from dipy.core.gradients import gradient_table
from dipy.reconst.dki import DiffusionKurtosisModel
from dipy.reconst.dti import TensorModel
from scipy.stats import spearmanr
from torch import Tensor

from sbi_dmri.acquisition.directions import spread_directions
from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.simulators import odf
from sbi_dmri.simulators.catalogue import built_in
from sbi_dmri.simulators.noise import Noise
from sbi_dmri.summaries.base import Summary
from sbi_dmri.summaries.cumulant_fit import SIGNAL_FLOOR, CumulantFit
from sbi_dmri.summaries.cumulants import CumulantInvariants, cumulant_invariants
from sbi_dmri.summaries.rtop_exchange import RtopExchange
from sbi_dmri.summaries.rtop_lemonade import RtopLemonade
from sbi_dmri.summaries.standard_moments import standard_cumulants, trace
from support.data import DATA
from support.watson_branches import WatsonTissue, axial_kurtosis, watson_solutions

SLICE = DATA / "brain_slice_15_shells"
TISSUES = 500
SNR = 50

# Each row: [D∥, D⊥, W∥, W⊥, W̄]; which solution to start from; and the solutions by rising κ, each as
# branch, (f, D_a, D_e∥, D_e⊥, κ) and the two columns headed ζ.
TABLE_3_1 = [
    (
        (1.50, 0.20, 1.46, 0.29, 0.93),
        0,
        [
            ("+", (0.73, 2.00, 1.00, 0.30, 8.00), (-0.01, 0.21)),
            ("-", (0.61, 1.29, 2.19, 0.32, 11.5), (0.023, 0.053)),
        ],
    ),
    ((1.56, 1.05, 0.40, 0.71, 0.33), 0, [("+", (0.25, 2.37, 1.30, 1.39, 50.0), (0.35, 0.62))]),
    (
        (0.46, 0.41, 2.90, 2.70, 2.77),
        1,
        [
            ("+", (0.88, 1.32, 1.40, -0.23, 0.27), (-0.19, 0.02)),
            ("-", (0.87, 0.95, 2.00, 0.72, 0.36), (-0.02, 0.01)),
            ("-", (0.55, 0.18, 1.07, 0.77, 1.41), (0.15, 0.00)),
            ("-", (0.51, 0.08, 0.93, 0.79, 3.19), (0.16, -0.01)),
        ],
    ),
    (
        (1.56, 1.26, 0.42, 0.54, 0.51),
        0,
        [
            ("-", (0.24, 1.45, 2.10, 1.40, 2.33), (0.24, 0.13)),
            ("-", (0.19, 0.67, 1.89, 1.49, 5.44), (0.33, 0.06)),
        ],
    ),
]


def run() -> dict[str, Any]:
    return {
        "convergence": _convergence(),
        "protocols": _protocols(),
        "dipy": _against_dipy() if SLICE.is_dir() else None,
        "table_3_1": [_table_row(*row) for row in TABLE_3_1],
    }


def _errors(summary: Summary, model_name: str, noisy: bool = False) -> dict[str, dict[str, float]]:
    protocol, generator = summary.protocol, torch.Generator().manual_seed(0)
    options = {"pulses": "short"} if isinstance(summary, RtopExchange) else None
    model = built_in(model_name)(protocol, options=options)
    tissue = {name: value.double() for name, value in model.draw(TISSUES, generator).items()}
    signal, exact = model.signal(tissue), summary.closed_form(model, tissue)
    spread = exact.quantile(0.75, 0) - exact.quantile(0.25, 0)
    # d_mode is ±1 for most tissues, so its scale is its range.
    spread = torch.where(torch.tensor([name == "d_mode" for name in summary.names]), 2.0, spread)

    def named(values: Any) -> dict[str, float]:
        return {name: round(float(x), 5) for name, x in zip(summary.names, values, strict=True)}

    def error(measured: Tensor, quantile: float = 0.5) -> dict[str, float]:
        return named((summary(measured) - exact).abs().quantile(quantile, 0) / spread)

    found = {"noise_free": error(signal)}
    if noisy:
        found["constant"] = named((exact - exact.median(0).values).abs().median(0).values / spread)
        found["noise_free_90th_percentile"] = error(signal, 0.9)
        measured = Noise().apply(signal, signal.new_tensor(1 / SNR), generator)
        found[f"snr_{SNR}"] = error(measured / measured[:, protocol.is_b0].mean(1, keepdim=True))
        pairs = zip(summary(signal).T, exact.T, strict=True)
        found["noise_free_rank_correlation"] = named(spearmanr(x, y).statistic for x, y in pairs)
    return found


def _shells(bvals: Any, shapes: tuple[float, ...] = (1.0,), directions: int | None = 64) -> Protocol:
    b, shape = (x.ravel() for x in np.meshgrid([0, *bvals], shapes))
    count = directions or 1
    axes = None if directions is None else np.tile(spread_directions(count), (len(b), 1))
    return Protocol(b.repeat(count), axes, bshape=shape.repeat(count), small_delta=12.9, big_delta=21.8)


def _convergence() -> dict[str, list[dict[str, Any]]]:
    """More shells over a wider range of b, and less allowance for noise; for the cumulants, lower b."""
    found: dict[str, list[dict[str, Any]]] = {"rtop_lemonade": [], "rtop_exchange": [], "cumulants": []}
    for count, low, high, snr in [(4, 1000, 5e3, 200), (8, 400, 1e4, 2e3), (16, 100, 3e4, 2e4)]:
        summary = RtopLemonade(_shells(np.geomspace(low, high, count)), design_snr=snr)
        setting = {"shells": count, "b": [low, high], "design_snr": snr}
        found["rtop_lemonade"].append(setting | _errors(summary, "sandi"))
    # The closed form of rtop_a is itself an expansion, which holds only from a high enough start.
    for count, low, high, snr, start in [
        (4, 1000, 1e4, 200, 3),
        (12, 400, 3e4, 5e4, 6),
        (40, 100, 6e4, 5e6, 12),
    ]:
        protocol = _shells(np.geomspace(low, high, count), directions=None)
        setting = {"shells": count, "b": [low, high], "design_snr": snr, "start": start}
        errors = _errors(RtopExchange(protocol, design_snr=snr, start=start), "sandix")
        found["rtop_exchange"].append(setting | errors)
    for high in (2000, 1000, 500, 160):
        errors = _errors(CumulantInvariants(_shells([high / 2, high], (1.0, -0.5))), "standard")
        found["cumulants"].append({"b": [high / 2, high]} | errors)
    return found


def _protocols() -> dict[str, dict[str, Any]]:
    cases = [
        (RtopLemonade, "sandi", ("ideal", "hcp_mgh", "hcp_1200")),
        (RtopExchange, "sandix", ("ideal", "multi_delta")),
        (CumulantInvariants, "standard", ("coelho_sde", "coelho_dde")),
    ]
    return {
        summary.name: {name: _errors(summary(Protocol.named(name)), model, noisy=True) for name in names}
        for summary, model, names in cases
    }


def _against_dipy() -> dict[str, float]:
    """The largest differences from dipy's ordinary least squares; diffusivities are in µm²/ms."""
    protocol = Protocol(np.loadtxt(SLICE / "dwi.bval"), np.loadtxt(SLICE / "dwi.bvec"))
    scan, mask = (np.asarray(nib.load(SLICE / name).dataobj, float) for name in ("dwi.nii.gz", "mask.nii.gz"))
    voxels = scan[(mask > 0) & (scan[..., protocol.is_b0].mean(-1) > 0)]
    signal = voxels / voxels[:, protocol.is_b0].mean(1, keepdims=True)

    def theirs(model: type, highest: float) -> Any:
        used = protocol.bvals <= highest
        table = gradient_table(protocol.b[used], bvecs=np.asarray(protocol.bvecs)[used], b0_threshold=0)
        return model(table, fit_method="OLS", min_signal=SIGNAL_FLOOR).fit(signal[:, used])

    dti, dki = theirs(TensorModel, 1000), theirs(DiffusionKurtosisModel, 2600)
    tensor, _ = CumulantFit(protocol, "tensor", np.flatnonzero(protocol.bvals <= 1000))(torch.tensor(signal))
    d, c = CumulantInvariants(protocol).fit(torch.tensor(signal))
    mean_kurtosis = 3 * cumulant_invariants(d, c)[:, 3] / (trace(d) / 3) ** 2
    # dipy raises negative eigenvalues to zero, and we do not.
    kept = ((torch.linalg.eigvalsh(tensor) > 1e-3) & (torch.linalg.eigvalsh(d) > 1e-3)).all(1).numpy()
    pairs = {
        "dti_tensor": (tensor, dti.quadratic_form),
        "dki_tensor": (d, dki.quadratic_form),
        "dki_mean_kurtosis_tensor": (mean_kurtosis, dki.mkt(min_kurtosis=-np.inf, max_kurtosis=np.inf)),
    }
    differences = {name: float(np.abs(x.numpy() - y)[kept].max()) for name, (x, y) in pairs.items()}
    return {"voxels": int(kept.sum()), "voxels_with_negative_eigenvalues": int((~kept).sum())} | differences


def _table_row(kurtosis: tuple[float, ...], start: int, printed: list[Any]) -> dict[str, Any]:
    """Two decimals of D and W are too few to solve from, so they are recomputed from one solution."""

    def cumulants(parameters: tuple[float, ...]) -> tuple[Tensor, Tensor]:
        values = torch.tensor(parameters, dtype=torch.float64)[:, None]
        tissue = dict(zip(WatsonTissue._fields, values, strict=True))
        return standard_cumulants(tissue | odf.watson(tissue["kappa"], torch.Generator().manual_seed(0)))

    given = axial_kurtosis(*(x[0] for x in cumulants(printed[start][1])))
    solutions = []
    for solution in watson_solutions(given):
        zeta_1, zeta_2 = cumulant_invariants(*cumulants(solution))[0, -2:].tolist()
        solutions.append((solution.branch, _rounded(solution), _rounded((1.5 * zeta_2, -0.75 * zeta_1))))
    return {
        "printed": {"kurtosis": kurtosis, "solutions": printed},
        "reproduced": {"kurtosis": _rounded(given), "solutions": solutions},
    }


def _rounded(values: tuple[float, ...]) -> list[float]:
    return [round(x, 3) for x in values]
