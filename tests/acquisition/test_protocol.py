import numpy as np
import pytest
from dipy.core.geometry import cart2sphere
from dipy.core.gradients import gradient_table
from dipy.reconst.shm import real_sh_tournier
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from sbi_dmri import InputError, Protocol
from sbi_dmri.acquisition import harmonics, matching
from sbi_dmri.acquisition.directions import spread_directions
from sbi_dmri.acquisition.named import NAMES

seeds = st.integers(0, 2**32 - 1)


def changed(protocol, **tables):
    return Protocol(**protocol.to_dict() | tables)


@given(seeds)
def test_jittered_and_shuffled_b_values_give_the_same_shells(seed):
    rng, clean = np.random.default_rng(seed), Protocol.named("hcp_mgh")
    bvals = clean.bvals * rng.uniform(0.97, 1.03, len(clean)) + 5 * clean.is_b0
    shells = changed(clean, bvals=bvals).take(rng.permutation(len(clean))).shells
    assert [len(shell) for shell in shells] == [64, 64, 128, 256]
    assert [shell.bval for shell in shells] == pytest.approx([1000, 3000, 5000, 10000], rel=0.01)


def test_close_shells_stay_apart_and_a_continuum_does_not_chain():
    assert len(Protocol(np.repeat(np.arange(0, 3001, 200), 3)).shells) == 15
    ramp = Protocol(np.arange(0, 3001, 10))
    assert max(np.ptp(ramp.b[shell.volumes]) / max(shell.b, 0.5) for shell in ramp.shells) <= 0.121


@given(seeds)
def test_a_posterior_trained_on_the_rounded_protocol_serves_the_scan(seed):
    bvals = np.append(0, np.random.default_rng(seed).uniform(200, 4000, 100))
    protocol = Protocol(bvals, np.vstack([[0, 0, 0], spread_directions(100)]))
    assert matching.difference(protocol.rounded(), protocol, 1, False) is None


def test_shape_timing_and_echo_time_each_split_a_shell():
    protocol = Protocol(
        [0, 0] + [1000] * 4,
        bshape=[1, 1, 1, -0.5, 1, 1],
        small_delta=[0, 0, 10, 10, 10, 10],
        big_delta=[0, 0, 20, 20, 30, 20],
        te=[60, 90, 60, 60, 60, 90],
    )
    assert len(protocol.shells) == 4
    assert [list(volumes) for volumes in protocol.references] == [[0], [1]]


@pytest.mark.parametrize(("name", "shape"), [("LTE", 1), ("PTE", -0.5), ("STE", 0)])
def test_btensors_match_dipy_and_convert_back(name, shape):
    axes, bvals = spread_directions(10), np.full(10, 1500.0)
    ours = Protocol(bvals, axes, bshape=shape).btensors
    np.testing.assert_allclose(ours, gradient_table(bvals, bvecs=axes, btens=name).btens, atol=1e-6)
    np.testing.assert_allclose(Protocol.from_btensors(ours).btensors, ours, atol=1e-6)


def test_perpendicular_double_encoding_is_planar_and_unequal_pairs_are_refused():
    protocol = Protocol.from_btensors([np.diag([500, 500, 0])])
    assert (protocol.bvals[0], protocol.bshape[0], abs(protocol.bvecs[0, 2])) == (1000, -0.5, 1)
    with pytest.raises(InputError, match="three distinct"):
        Protocol.from_btensors([np.diag([700, 300, 0])])


def test_a_protocol_cannot_be_changed():
    bvals = np.array([0.0, 1000])
    protocol = Protocol(bvals)
    bvals[1] = 5
    assert protocol.bvals[1] == 1000
    with pytest.raises(ValueError, match="read-only"):
        protocol.bvals[1] = 5
    with pytest.raises(AttributeError):
        protocol.te = 5


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"bvals": [0, 1, 2]}, "s/mm²"),
        ({"bvals": [0, 1e9]}, "s/mm²"),
        ({"bvals": [0, np.nan, 1000]}, "finite"),
        ({"bvecs": np.eye(3)}, "2 b-values but 3×3"),
        ({"bvecs": np.zeros((2, 3))}, "no direction"),
        ({"bvecs": [[0, 0, 0], [0, 0.7, 0]]}, "length 0.7"),
        ({"bshape": 2}, "bshape"),
        ({"small_delta": 0.01, "big_delta": 0.03}, "in ms"),
        ({"small_delta": 30, "big_delta": 10}, "exceeds"),
        ({"te": [80, 80, 80]}, "3 values for 2"),
    ],
)
def test_bad_tables_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Protocol(**{"bvals": [0, 1000]} | arguments)


def test_harmonics_are_in_mrtrix_convention():
    axes = spread_directions(20)
    theirs = real_sh_tournier(8, *cart2sphere(*axes.T)[1:], legacy=False)[0]
    np.testing.assert_allclose(harmonics.basis(axes, 8), theirs, atol=1e-10)


@pytest.mark.parametrize(("n", "order"), [(4, 0), (6, 2), (14, 2), (16, 4), (33, 6), (64, 8)])
def test_few_directions_get_a_lower_order(n, order):
    assert harmonics.supported_order(spread_directions(n)) == order
    assert harmonics.supported_order(np.tile(spread_directions(3), (n, 1))) == 0


def test_six_directions_are_the_icosahedron():
    axes = spread_directions(6)
    np.testing.assert_allclose(np.abs(axes @ axes.T)[np.triu_indices(6, 1)], 1 / np.sqrt(5), atol=0.01)


@pytest.mark.parametrize("name", NAMES)
def test_a_rotated_shuffled_protocol_is_the_same_to_a_posterior(name):
    protocol = Protocol.named(name)
    turned = changed(protocol, bvecs=Rotation.random(rng=np.random.default_rng(1)).apply(protocol.bvecs.copy()))
    turned = turned.take(np.random.default_rng(0).permutation(len(protocol)))
    assert matching.difference(protocol, turned, 1, True) is None
    assert matching.signature(protocol, 1, True) == matching.signature(turned, 1, True)


def test_any_real_change_makes_another_protocol():
    protocol = Protocol.named("hcp_1200")
    others = {
        "is at b": changed(protocol, bvals=protocol.bvals * 1.03),
        "shape": changed(protocol, bshape=-0.5),
        "timings": changed(protocol, big_delta=30),
        "has 90 volumes": protocol.take(np.arange(len(protocol) - 1)),
        "b = 0 volumes": protocol.take(np.arange(1, len(protocol))),
        "spread": changed(protocol, bvecs=np.resize(spread_directions(3), (len(protocol), 3))),
        "direction-averaged": changed(protocol, bvecs=None),
    }
    for cause, other in others.items():
        assert cause in matching.difference(protocol, other, 1, True)
        assert matching.signature(protocol, 1, True) != matching.signature(other, 1, True)
    assert matching.difference(protocol, others["timings"], 1, False) is None
