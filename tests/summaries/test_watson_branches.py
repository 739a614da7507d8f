import numpy as np
import pytest
import torch

from sbi_dmri.simulators import odf
from sbi_dmri.summaries.cumulants import cumulant_invariants
from sbi_dmri.summaries.standard_moments import invert_standard, standard_cumulants
from support.watson_branches import WatsonTissue, axial_kurtosis, watson_solutions

# Coelho 2019, Table 3.1: [D∥, D⊥, W∥, W⊥, W̄], the solution to start from, the branches, and each
# solution's f, D_a, D_e∥, D_e⊥, κ and two columns headed ζ. D and W are too rounded to solve from.
TABLE = [
    (
        [1.50, 0.20, 1.46, 0.29, 0.93],
        0,
        "+-",
        [[0.73, 2.00, 1.00, 0.30, 8.00, -0.01, 0.21], [0.61, 1.29, 2.19, 0.32, 11.5, 0.023, 0.053]],
    ),
    ([1.56, 1.05, 0.40, 0.71, 0.33], 0, "+", [[0.25, 2.37, 1.30, 1.39, 50.0, 0.35, 0.62]]),
    (
        [0.46, 0.41, 2.90, 2.70, 2.77],
        1,
        "+---",
        [
            [0.88, 1.32, 1.40, -0.23, 0.27, -0.19, 0.02],
            [0.87, 0.95, 2.00, 0.72, 0.36, -0.02, 0.01],
            [0.55, 0.18, 1.07, 0.77, 1.41, 0.15, 0.00],
            [0.51, 0.08, 0.93, 0.79, 3.19, 0.16, -0.01],
        ],
    ),
    (
        [1.56, 1.26, 0.42, 0.54, 0.51],
        0,
        "--",
        [[0.24, 1.45, 2.10, 1.40, 2.33, 0.24, 0.13], [0.19, 0.67, 1.89, 1.49, 5.44, 0.33, 0.06]],
    ),
]


def cumulants(parameters):
    values = torch.tensor(parameters, dtype=torch.float64)[:, None]
    tissue = dict(zip(WatsonTissue._fields, values, strict=True))
    return standard_cumulants(tissue | odf.watson(tissue["kappa"], torch.Generator().manual_seed(0)))


def kurtosis(parameters):
    return axial_kurtosis(*(x[0] for x in cumulants(parameters)))


def test_the_first_row_to_three_decimals():
    parameters = (0.73, 2, 1, 0.3, 8)
    assert kurtosis(parameters) == pytest.approx((1.503, 0.195, 1.456, 0.291, 0.926), abs=5e-4)
    zeta = cumulant_invariants(*cumulants(parameters))[0, -2:]
    assert zeta.tolist() == pytest.approx([-0.280, -0.004], abs=5e-4)


@pytest.mark.parametrize(("printed", "start", "branches", "rows"), TABLE)
def test_table_3_1(printed, start, branches, rows):
    given = kurtosis(rows[start][:5])
    assert given == pytest.approx(printed, abs=0.006)
    solutions = watson_solutions(given)
    assert "".join(solution.branch for solution in solutions) == branches
    for solution, row in zip(solutions, rows, strict=True):
        assert solution == pytest.approx(row[:5], abs=0.02)
        assert solution.is_physical == (min(row[:5]) > 0)
        assert kurtosis(solution) == pytest.approx(given, abs=1e-6)
        zeta_1, zeta_2 = cumulant_invariants(*cumulants(solution))[0, -2:].tolist()
        assert [1.5 * zeta_2, -0.75 * zeta_1] == pytest.approx(row[5:], abs=0.006)
        # The whole of C tells the twins apart.
        unique = [float(x) for x in invert_standard(*cumulants(solution)).values()]
        assert unique[:4] == pytest.approx(solution[:4], abs=1e-6)


def test_the_truth_is_always_among_the_solutions():
    draws = np.random.default_rng(0).uniform([0.1, 0.1, 0.1, 0.1, 0.5], [0.9, 3, 3, 2, 60], (30, 5))
    for truth in draws:
        assert any(np.allclose(found, truth, atol=1e-4) for found in watson_solutions(kurtosis(truth)))
