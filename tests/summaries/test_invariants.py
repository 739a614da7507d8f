import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.spatial.transform import Rotation
from scipy.special import eval_legendre

from sbi_dmri import Noise, Protocol, simulate
from sbi_dmri.acquisition.directions import spread_directions
from sbi_dmri.simulators.models.standard import Standard
from sbi_dmri.summaries.features import Features
from sbi_dmri.summaries.invariants import ShellInvariants

seeds = st.integers(0, 2**32 - 1)
MODEL = Standard(Protocol.named("hcp_1200"))
SUMMARY = ShellInvariants(MODEL.protocol)


@given(seeds)
def test_rotating_the_tissue_changes_nothing(seed):
    tissue = MODEL.draw(50, torch.Generator().manual_seed(seed))
    rotation = torch.tensor(Rotation.random(rng=seed).as_matrix(), dtype=torch.float32)
    signals = [
        MODEL.signal(tissue | {"odf_axis": axes}) for axes in (tissue["odf_axis"], tissue["odf_axis"] @ rotation)
    ]
    before, after = (SUMMARY(signal) for signal in signals)
    assert (signals[0] - signals[1]).abs().max() > 0.05
    np.testing.assert_allclose(before[:, :-2], after[:, :-2], atol=1e-3)
    # The shape of an anisotropy is defined only where there is one.
    clear = before[:, SUMMARY.names.index("l4_shell3")].abs() > 0.01
    np.testing.assert_allclose(before[clear, -2:], after[clear, -2:], atol=0.02)


@given(seeds)
def test_reordering_volumes_and_rotating_the_table_change_nothing(seed):
    protocol = Protocol.named("demo")
    signal = torch.tensor(simulate(protocol, "standard", 20, snr=30, seed=seed).signal).double()
    order = np.random.default_rng(seed).permutation(len(protocol))
    turned = Protocol(**protocol.to_dict() | {"bvecs": Rotation.random(rng=seed).apply(protocol.bvecs.copy())})
    np.testing.assert_allclose(
        ShellInvariants(turned.take(order))(signal[:, order]), ShellInvariants(protocol)(signal), atol=1e-8
    )


@pytest.mark.parametrize("degree", [0, 2, 4])
def test_amplitudes_are_the_kernels_moments_with_planar_shells_opposite(degree):
    axes = np.tile(spread_directions(90), (2, 1))
    protocol = Protocol(np.full(180, 1000), axes, bshape=np.repeat([1, -0.5], 90))
    sticks = simulate(protocol, "standard", 1, prior={"f": 1, "D_a": 2, "f_w": 0, "p2": 1}).signal
    summary = ShellInvariants(protocol)
    found = dict(zip(summary.names, summary(torch.tensor(sticks))[0].tolist(), strict=True))
    linear, planar = (
        np.sqrt(2 * degree + 1) * quad(lambda x, along=along: np.exp(-2 * along(x)) * eval_legendre(degree, x), 0, 1)[0]
        for along in (lambda x: x**2, lambda x: (1 - x**2) / 2)
    )
    expected = np.sign(linear) * np.array([linear, planar])
    assert [found[f"l{degree}_shell{i}"] for i in (1, 2)] == pytest.approx(expected, abs=3e-4)
    assert (expected[1] < 0) == (degree == 2)


def test_each_echo_time_is_normalised_by_its_own_b0():
    protocol = Protocol([0, 1000, 0, 0, 1000], te=[60, 60, 100, 100, 100])
    features = Features(ShellInvariants(protocol), Noise())
    found = features(torch.tensor([[100.0, 40, 48, 52, 15]]), torch.tensor([[2.0, 0.1]]))
    np.testing.assert_allclose(found[0], [0.4, 0.3, np.log(0.02), np.log(0.04), 0.1], rtol=1e-5)
