"""Each model's signal against brute force, on linear, planar and spherical shells up to b = 10."""

import itertools

import numpy as np
import pytest
import torch
from dipy.core.gradients import gradient_table
from dipy.reconst import dti
from dipy.sims.voxel import single_tensor

from sbi_dmri import InputError, Protocol, simulate
from sbi_dmri.acquisition import harmonics
from sbi_dmri.acquisition.directions import spread_directions
from sbi_dmri.simulators import odf
from sbi_dmri.simulators.catalogue import MODELS, built_in
from sbi_dmri.simulators.models.dti import eigenvalues
from support import reference


def protocol_of(shapes, directions=True):
    b, shape = (x.ravel().repeat(6) for x in np.meshgrid([0, 1000, 3000, 10000], shapes))
    axes = np.resize(spread_directions(6), (len(b), 3)) if directions else None
    return Protocol(b, axes, bshape=shape, small_delta=12.9, big_delta=21.8)


def tissues(model, n=40):
    """Draws from the prior and every corner of it; half have the sharpest lobes, aimed along a gradient."""
    generator, size = torch.Generator().manual_seed(0), len(model.prior.coordinates)
    corners = torch.tensor(list(itertools.product((0.0, 1.0), repeat=size)))
    tissue = model.prior.from_unit(torch.cat([corners, corners, torch.rand(n, size, generator=generator)]))
    tissue |= model.derived(tissue)
    tissue |= model.orientation(tissue, generator)
    tissue["odf_axis"][: len(corners)] = torch.tensor(spread_directions(6)[0])
    if "p2" in tissue:
        tissue["odf_kappa"][: len(corners)] = odf.kappa_from_p2(torch.tensor(odf.MAX_LOBE_P2))
    return tissue


def white_matter(p, along, b):
    outside = np.exp(-b * p["D_e_perp"] - along * (p["D_e_par"] - p["D_e_perp"]))
    tissue = p["f"] * np.exp(-along * p["D_a"]) + (1 - p["f"]) * outside
    return (1 - p.get("f_w", 0)) * tissue + p.get("f_w", 0) * np.exp(-3 * b)


def soma(p, b):
    return p["f_s"] * np.exp(-p["C_s"] * b / (4 * np.pi**2 * 17.5))


def sandi(p, along, b):
    return p["f_n"] * np.exp(-along * p["D_n"]) + soma(p, b) + p["f_e"] * np.exp(-b)


def exchange(p, along, b):
    """The closed form for short pulses."""
    pool = 1 - p.get("f_s", 0)
    f, a, e, k = p["f_n"] / max(pool, 1e-9), along * p["D_n"], b * p["D_e"], 17.5 / p["t_ex"]
    root = np.sqrt((e - a + (2 * f - 1) * k) ** 2 + 4 * f * (1 - f) * k**2) + 1e-12
    slow, fast = (a + e + k - root) / 2, (a + e + k + root) / 2
    w = (f * a + (1 - f) * e - slow) / root
    return pool * ((1 - w) * np.exp(-slow) + w * np.exp(-fast)) + (soma(p, b) if "f_s" in p else 0)


KERNELS = {
    "standard": white_matter,
    "noddida": white_matter,
    "sandi": sandi,
    "sandi_radius": sandi,
    "nexi": exchange,
    "sandix": exchange,
}


def rows(tissue):
    for i in range(len(tissue["odf_axis"])):
        p = {name: value[i].double().numpy() for name, value in tissue.items()}
        yield p, *reference.watson_mixture(p["odf_axis"], p["odf_kappa"], p["odf_weight"])


@pytest.mark.parametrize("name", KERNELS)
def test_signals_match_quadrature_over_the_sphere(name):
    kind = built_in(name)
    protocol = protocol_of([1] if kind.needs_timing else [1, -0.5, 0])
    model = kind(protocol, options={"pulses": "short"} if kind.options else None)
    tissue = tissues(model)
    exact = [
        reference.over_the_sphere(protocol, lambda along, b, p=p: KERNELS[name](p, along, b), points, mass)
        for p, points, mass in rows(tissue)
    ]
    assert np.abs(model.signal(tissue).numpy() - exact).max() < 5e-4


def test_noddi_averages_the_extracellular_tensor():
    protocol = protocol_of([1, -0.5])
    model = built_in("noddi")(protocol)
    tissue = tissues(model)
    for ours, (p, points, mass) in zip(model.signal(tissue).numpy(), rows(tissue), strict=True):
        sticks = reference.over_the_sphere(protocol, lambda along, b: np.exp(-1.7 * along), points, mass)
        tensor = 1.7 * ((1 - p["ndi"]) * np.eye(3) + p["ndi"] * (points.T * mass) @ points)
        outside = np.exp(-np.sum(protocol.btensors / 1000 * tensor, axis=(1, 2)))
        exact = (1 - p["fwf"]) * (p["ndi"] * sticks + (1 - p["ndi"]) * outside) + p["fwf"] * np.exp(-3 * protocol.b)
        np.testing.assert_allclose(ours, exact, atol=7e-4)


def test_dti_matches_dipy():
    protocol = Protocol.named("coelho_sde")
    model = built_in("dti")(protocol)
    tissue = model.draw(50, torch.Generator().manual_seed(0))
    values, table = eigenvalues(tissue).double().numpy(), gradient_table(protocol.bvals, bvecs=protocol.bvecs)
    assert (np.diff(values) <= 1e-6).all()
    measures = (dti.fractional_anisotropy, dti.mean_diffusivity, dti.axial_diffusivity, dti.radial_diffusivity)
    for name, measure in zip(("fa", "md", "ad", "rd"), measures, strict=True):
        np.testing.assert_allclose(tissue[name], measure(values), atol=1e-4)
    theirs = [
        single_tensor(table, evals=e / 1000, evecs=v)
        for e, v in zip(values, tissue["eigenvectors"].numpy(), strict=True)
    ]
    np.testing.assert_allclose(model.signal(tissue), theirs, atol=1e-5)


def test_p2_is_that_of_the_odf_drawn_and_covers_its_range():
    tissue = odf.random_lobes(torch.zeros(5000), torch.Generator().manual_seed(0))
    assert tissue["p2"].min() < 0.01 and tissue["p2"].max() > 0.98
    assert set((tissue["odf_weight"] > 0).sum(1).tolist()) == {1, 2, 3}
    for p, points, mass in itertools.islice(rows(tissue), 20):
        anisotropy = (points.T * mass) @ points - np.eye(3) / 3
        assert p["p2"] == pytest.approx(np.sqrt(1.5) * np.linalg.norm(anisotropy), abs=2e-4)


def test_any_odf_can_be_given_as_harmonics():
    protocol = protocol_of([1, -0.5])
    sh = np.append(1, np.random.default_rng(0).normal(0, 0.1, 27))
    made = simulate(protocol, "standard", 1, odf_sh=sh)
    points, area = reference.watson_mixture(np.eye(3)[:1], np.zeros(1), np.ones(1))
    mass, p = area * (harmonics.basis(points, 6) @ sh), {name: x[0] for name, x in made.truth.items()}
    exact = reference.over_the_sphere(protocol, lambda along, b: white_matter(p, along, b), points, mass / mass.sum())
    np.testing.assert_allclose(made.signal[0], exact, atol=5e-4)


@pytest.mark.parametrize("name", [*KERNELS, "noddi"])
def test_direction_averages_are_the_mean_over_many_directions(name):
    bvals = np.array([0, 1000, 10000])
    dense = Protocol(bvals.repeat(400), np.tile(spread_directions(400), (3, 1)), small_delta=5, big_delta=20)
    full, averaged = (simulate(p, name, 50).signal for p in (dense, Protocol(bvals, small_delta=5, big_delta=20)))
    np.testing.assert_allclose(averaged, full.reshape(50, 3, 400).mean(2), atol=1e-3)


@pytest.mark.parametrize("name", MODELS)
def test_another_free_water_diffusivity_equals_scaling_b(name):
    protocol = built_in(name).example_protocol()
    stronger = Protocol(**protocol.to_dict() | {"bvals": protocol.bvals * 1.5})
    warm, cold = simulate(protocol, name, 50), simulate(stronger, name, 50, free_water_diffusivity=2)
    np.testing.assert_allclose(cold.signal, warm.signal, atol=1e-4)
    if "r_s" in warm.truth:
        np.testing.assert_allclose(cold.truth["r_s"], warm.truth["r_s"] * np.sqrt(2 / 3), rtol=1e-3)


@pytest.mark.parametrize("name", MODELS)
def test_signals_are_differentiable(name):
    model = built_in(name)((whole := built_in(name).example_protocol()).take(np.arange(0, len(whole), 26)))
    u = torch.full((1, len(model.prior.coordinates)), 0.37, dtype=torch.float64, requires_grad=True)

    def signal(u):
        if model.has_fascicles:
            tissue = model.prior.from_unit(u)
            own = {p.name: tissue[p.name][:, None].expand(1, 3) for p in model.fascicle_prior}
            return model.signal(model.assemble(tissue, u.new_tensor([[0.5, 0.3, 0.2]]), own, torch.eye(3).to(u)[None]))
        tissue = model.prior.from_unit(u)
        tissue |= model.derived(tissue)
        return model.signal(tissue | model.orientation(tissue, torch.Generator().manual_seed(0)))

    assert torch.autograd.gradcheck(signal, u, atol=1e-4, rtol=1e-2)


def test_a_model_with_timings_refuses_what_it_cannot_describe():
    with pytest.raises(InputError, match="--small-delta"):
        simulate(Protocol.named("coelho_sde"), "sandi")
    with pytest.raises(InputError, match="linear encoding"):
        simulate(protocol_of([-0.5]), "nexi")
