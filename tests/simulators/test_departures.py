"""How tissue and scans depart from the models, against brute force."""

import numpy as np
import pytest
import torch
from scipy import optimize, special

import sbi_dmri
from sbi_dmri import Noise, Protocol, simulate
from sbi_dmri.acquisition.directions import spread_directions
from sbi_dmri.simulators import departures, measurement, odf, unexplained
from sbi_dmri.simulators.catalogue import MODELS, built_in
from sbi_dmri.simulators.departures import KEY

PROTOCOL = Protocol.named("multi_delta")


def drawn(name, n=200, protocol=PROTOCOL):
    model = built_in(name)(protocol).with_departures()
    return model, model.draw(n, torch.Generator().manual_seed(0))


@pytest.mark.parametrize("name", MODELS)
def test_without_departures_the_model_is_as_published(name):
    model, tissue = drawn(name, 400, built_in(name).example_protocol())
    real, ideal, departs = model.real_signal(tissue), model.signal(tissue), tissue[KEY + "any"] > 0
    assert 0.5 < departs.float().mean() < 0.7  # four standard errors about 0.6
    np.testing.assert_allclose(real[~departs], ideal[~departs], atol=2e-5)
    np.testing.assert_allclose(real[:, model.protocol.is_b0.copy()], 1, atol=1e-3)
    assert ((real - ideal).abs().max() > 0.005) == bool(model.departure_names)


def test_white_matter_against_a_sum_over_fibres_and_diffusivities():
    """Two lobes with different kernels, and every spread."""
    protocol = Protocol.named("demo")
    model, tissue = drawn("standard", 1, protocol)
    sizes = {"any": 1, "calibre": 0.01, "neurite_spread": 0.3, "axial_spread": 0.2, "radial_spread": 0.8}
    sizes |= {"immobile": 0.05, "lobe_fraction": 0.2, "lobe_neurite": -0.2, "lobe_outside": 0.1}
    values = {"f": 0.5, "D_a": 2.0, "D_e_par": 1.5, "D_e_perp": 0.6, "f_w": 0.1}
    values |= {KEY + name: size for name, size in sizes.items()}
    tissue |= {name: torch.tensor([float(value)]) for name, value in values.items()}
    tissue |= {"odf_axis": torch.eye(3)[None], "odf_kappa": torch.tensor([[9.0, 4, 1]])}
    tissue["odf_weight"] = torch.tensor([[0.7, 0.3, 0]])

    def averaged(exponent, variation):
        """Over a Gamma distribution of mean 1, by Gauss–Laguerre quadrature."""
        nodes, weights = special.roots_genlaguerre(30, variation**-2 - 1)
        return np.exp(-exponent[..., None] * nodes * variation**2) @ weights / weights.sum()

    fibres, expected = spread_directions(400), 0.1 * np.exp(-3 * protocol.b)
    along = np.einsum("vij,fi,fj->vf", protocol.btensors / 1000, fibres, fibres)
    across = protocol.b[:, None] - along
    for axis, (kappa, weight, side) in enumerate([(9, 0.7, 0.3), (4, 0.3, -0.7)]):
        density, f, outside = np.exp(kappa * fibres[:, axis] ** 2), 0.5 + 0.2 * side, 1 + 0.1 * side
        axons = averaged(along * 2 * (1 - 0.2 * side), 0.3) * np.exp(-across * 0.03)
        hindered = 0.05 + 0.95 * averaged(along * 1.5 * outside, 0.2) * averaged(across * 0.6 * outside, 0.8)
        expected += 0.9 * weight * (f * axons + (1 - f) * hindered) @ density / density.sum()
    np.testing.assert_allclose(model.real_signal(tissue)[0], expected, atol=3e-3)


def test_an_elongated_soma_is_near_a_real_neurons(shared):
    """By finite elements. Its soma is about twice as long as wide, and no sphere has its anisotropy."""
    folder = shared / "spindle_neuron"
    protocol = Protocol(np.loadtxt(folder / "dwi.bval"), np.loadtxt(folder / "dwi.bvec"), small_delta=10, big_delta=43)
    model = built_in("sandi")(protocol, {"f_n": 0.239, "f_e": 0, "D_n": 2, "r_s": 9})
    neuron = np.loadtxt(folder / "signal.txt")
    tissue = model.with_departures().draw(1, torch.Generator())
    tissue |= {name: 0 * x for name, x in tissue.items() if name.startswith(KEY)} | {"odf_kappa": torch.zeros(1, 3)}

    def error(**sizes):
        departed = tissue | {KEY + name: torch.tensor([x]).log() for name, x in sizes.items()}
        signal = model.real_signal(departed)[0].numpy()
        return max(abs(signal[shell.volumes].mean() - neuron[shell.volumes].mean()) for shell in protocol.shells)

    assert error(soma_elongation=2.0, soma_diffusivity=2 / 3) < 0.03 < 0.07 < error()


def test_a_fan_keeps_its_lobes_spread_about_the_axis():
    _, tissue = drawn("noddida")
    fan, axis = departures.fanned(tissue), tissue["odf_axis"][:, 0]
    along = 4 * np.pi / 5 * (odf.coefficients(fan, 2) * odf.harmonics_at(axis, 2))[:, 1:].sum(1)
    np.testing.assert_allclose((2 * along + 1) / 3, tissue["c2"], atol=2e-3)
    assert (fan["odf_axis"][:, 0] * axis).sum(1).min() < 0.8


def test_odfs_reach_parallel_fibres_and_keep_their_p2():
    _, tissue = drawn("standard", 3000)
    assert 0.02 < (tissue["p2"] > 0.997).float().mean() < 0.06
    np.testing.assert_allclose(odf.p2_of(odf.coefficients(tissue, 2)), tissue["p2"], atol=2e-3)


def test_smoothed_noise_has_a_higher_floor_and_the_same_scatter():
    signal, sigma = torch.tensor([0.0, 30]).expand(50_000, 2), torch.ones(50_000, 1)
    noisy = measurement._smoothed(signal, Noise(), sigma, 1.4 * sigma, torch.Generator().manual_seed(0))
    assert (noisy[:, 0].mean(), noisy[:, 1].std()) == pytest.approx((1.4 * np.sqrt(np.pi / 2), 1), rel=0.015)


def test_a_model_of_ones_own_gets_the_measurements_departures():
    class Ball(sbi_dmri.Model):
        def parameters(self):
            return [sbi_dmri.Parameter("D", 0.5, 0.501)]

        def kernel(self, p, encoding):
            return sbi_dmri.ball(encoding, p["D"])

    shell = PROTOCOL.shells[0].volumes
    ideal, real = (
        simulate(PROTOCOL, Ball, 4000, snr=1000, departures=x).signal[:, shell].mean(1) for x in (False, True)
    )
    assert np.abs(ideal / ideal.mean() - 1).max() < 0.003
    assert 0.02 < np.mean(np.abs(real / ideal.mean() - 1) > 0.01) < 0.08


def test_an_unexplained_voxel_has_its_least_squares_fit_as_its_truth():
    b = np.linspace(0, 3000, 11)
    model, tissue = drawn("noddi", 30, Protocol(b))
    tissue = unexplained.added(model, tissue, 30, torch.Generator().manual_seed(1))
    signals, gaps = (model.real_signal(tissue) + tissue[unexplained.KEY]).numpy(), []
    for row, signal in enumerate(signals):
        voxel = {name: x[row : row + 1].double() for name, x in tissue.items()}

        def residual(x, voxel=voxel, signal=signal):
            return (
                x[2] * model.signal(voxel | {"ndi": torch.tensor(x[:1]), "fwf": torch.tensor(x[1:2])})[0].numpy()
                - signal
            )

        truth = [float(voxel["ndi"]), float(voxel["fwf"]), 1]
        best = optimize.least_squares(residual, truth, bounds=([0, 0, 0], [1, 1, 2]))
        gaps.append(np.abs(best.x - truth).max())
    assert np.median(gaps) < 0.03 and np.median(tissue[unexplained.KEY].abs().amax(1)) > 0.01
