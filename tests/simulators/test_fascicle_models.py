import numpy as np
import pytest
import torch
from scipy import stats
from scipy.stats import qmc

from sbi_dmri import InputError, Protocol, simulate
from sbi_dmri.acquisition.directions import spread_directions

B, SHAPE = (x.ravel().repeat(5) for x in np.meshgrid([0, 1000, 3000], [1, -0.5, 0]))
PROTOCOL = Protocol(B, np.resize(spread_directions(5), (len(B), 3)), bshape=SHAPE)


def gamma_mean(axis, axial, radial, index):
    """The mean signal of tensors drawn from the matrix-variate Gamma, which is a Wishart with 2κ degrees.

    They are drawn by Bartlett's decomposition from Sobol points, which leaves errors of a few 10⁻⁴.
    """
    degrees = 2 / np.tan(np.pi / 2 * index)
    mean = radial * np.eye(3) + (axial - radial) * np.outer(axis, axis)
    u = qmc.Sobol(6, bits=50, rng=np.random.default_rng(0)).random(2**13)
    triangles = np.zeros((len(u), 3, 3))
    triangles[:, *np.diag_indices(3)] = np.sqrt(stats.chi2.ppf(u[:, :3], degrees - np.arange(3)))
    triangles[:, *np.tril_indices(3, -1)] = stats.norm.ppf(u[:, 3:])
    roots = np.linalg.cholesky(mean / degrees) @ triangles
    tensors = roots @ roots.mT
    return np.exp(-tensors.reshape(-1, 9) @ PROTOCOL.btensors.reshape(-1, 9).T / 1000).mean(0)


def voxels(made):
    return [{name: values[i].astype(float) for name, values in made.truth.items()} for i in range(len(made.signal))]


@pytest.mark.parametrize("shapes", [(1, -0.5, 0), (1,)])
def test_diamond_matches_monte_carlo_draws_of_tensors(shapes):
    used = np.isin(SHAPE, shapes)
    settings = {"prior": {"n_fascicles": 2, "cHEI": (0.01, 0.49)}, "model_options": {"isotropic": "restricted"}}
    made = simulate(PROTOCOL.take(used), "diamond", 3, **settings)
    for ours, p in zip(made.signal, voxels(made), strict=True):
        exact = p["f_w"] * np.exp(-3 * PROTOCOL.b) + p["f_r"] * np.exp(-p["D_r"] * PROTOCOL.b)
        for j in (1, 2):
            exact += p[f"f_{j}"] * gamma_mean(*(p[f"{name}_{j}"] for name in ("direction", "cAD", "cRD", "cHEI")))
        np.testing.assert_allclose(ours, exact[used], atol=2e-3)


def test_m2_splits_each_fascicle_by_tortuosity():
    made = simulate(
        PROTOCOL, "diamond_m2", 2, prior={"n_fascicles": 1, "f_w": 0, "cRD": 1e-4, "cHEI": 0.1, "cHEI_hindered": 0.4}
    )
    for ours, p in zip(made.signal, voxels(made), strict=True):
        axis, axial, nu = p["direction_1"], p["cAD_1"], p["nu_1"]
        exact = nu * gamma_mean(axis, axial, 1e-4, 0.1) + (1 - nu) * gamma_mean(axis, axial, axial * (1 - nu), 0.4)
        np.testing.assert_allclose(ours, exact, atol=3e-3)


def test_without_heterogeneity_diamond_is_a_sum_of_tensors():
    for model, prior in (("diamond", {"cHEI": 0}), ("multitensor", None)):
        made = simulate(PROTOCOL, model, 20, prior=prior)
        for ours, p in zip(made.signal, voxels(made), strict=True):
            exact = p["f_w"] * np.exp(-3 * PROTOCOL.b)
            for j in range(1, int(p["n_fascicles"]) + 1):
                axis, axial, radial = p[f"direction_{j}"], p[f"cAD_{j}"], p[f"cRD_{j}"]
                tensor = radial * np.eye(3) + (axial - radial) * np.outer(axis, axis)
                exact += p[f"f_{j}"] * np.exp(-(PROTOCOL.btensors * tensor).sum((1, 2)) / 1000)
            np.testing.assert_allclose(ours, exact, atol=1e-5)


def test_the_prior_orders_and_separates_fascicles():
    n = 10_000  # so that 0.02 is over four standard errors of a share
    truth = simulate(PROTOCOL, "diamond", n).truth
    fractions = np.column_stack([truth[f"f_{j}"] for j in (1, 2, 3)])
    np.testing.assert_allclose(fractions.sum(1) + truth["f_w"], 1, atol=1e-6)
    assert (np.diff(fractions) <= 0).all() and ((fractions > 0).sum(1) == truth["n_fascicles"]).all()
    assert np.bincount(truth["n_fascicles"].astype(int)) / n == pytest.approx([0.1, 0.3, 0.35, 0.25], abs=0.02)
    axes = torch.tensor(np.stack([truth[f"direction_{j}"] for j in (1, 2, 3)], 1))
    assert 30 <= (axes * axes.roll(1, 1)).sum(2).abs().max().acos().rad2deg() < 31


@pytest.mark.parametrize(("prior", "cause"), [({"n_fascicles": (0, 4)}, "whole"), ({"cRD": (0, 2)}, "no direction")])
def test_impossible_priors_are_refused(prior, cause):
    with pytest.raises(InputError, match=cause):
        simulate(PROTOCOL, "diamond", prior=prior)


@pytest.mark.parametrize(("name", "volumes", "b0"), [("cusp65", 65, 5), ("cusp90", 90, 12)])
def test_cusp_is_a_sphere_and_its_enclosing_cube(name, volumes, b0):
    protocol = Protocol.named(name)
    assert (len(protocol), protocol.is_b0.sum()) == (volumes, b0)
    gradients = protocol.bvecs[-60:] * np.sqrt(protocol.b[-60:, None])
    np.testing.assert_allclose(np.linalg.norm(gradients[:30], axis=1), 1)
    np.testing.assert_allclose(np.abs(gradients[30:]).max(1), 1, atol=1e-3)
    assert protocol.bvals.max() > 2500
