import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sbi_dmri.studies.protocols import group_protocols

UNKNOWN = np.nan


def scan(b=1000, echo_time=80, big_delta=UNKNOWN, shells=2):
    return np.array([[0, b * (shell + 1), 1, UNKNOWN, big_delta, echo_time, 30] for shell in range(shells)], float)


SCANS = st.builds(
    scan,
    st.sampled_from([1000, 1010, 1020, 1030]),
    st.sampled_from([80, 81, 82, 100, UNKNOWN]),
    st.sampled_from([20, 40, UNKNOWN]),
    st.sampled_from([2, 2, 2, 3]),
)


@settings(max_examples=60)
@given(st.lists(SCANS, min_size=1, max_size=12), st.data())
def test_any_order_gives_the_same_protocols_and_all_scans_of_one_agree(scans, data):
    order = data.draw(st.permutations(range(len(scans))))
    found, shuffled = group_protocols(scans), group_protocols([scans[index] for index in order])
    for name, values in vars(found).items():
        assert values[order].tolist() == getattr(shuffled, name).tolist()
    for protocol in range(found.indices.max() + 1):
        members = np.array([scans[index] for index in np.flatnonzero(found.indices == protocol)])
        assert not (np.fmin.reduce(members) < 0.98 * np.fmax.reduce(members)).any()


@pytest.mark.parametrize(
    ("scans", "sizes", "told"),
    [
        ([scan(1000), scan(1005), scan(995, 81)], [3, 3, 3], {}),
        ([scan(echo_time=UNKNOWN)] * 2, [2, 2], {}),
        ([scan(echo_time=UNKNOWN), scan(), scan(2000, 100)], [2, 2, 1], {"timing_assumed": ["a"]}),
        ([scan(echo_time=x) for x in (UNKNOWN, UNKNOWN, 80, 100)], [2, 2, 1, 1], {"timing_undecided": ["a", "b"]}),
        ([scan(), scan(echo_time=UNKNOWN, big_delta=20)], [2, 2], {"timing_assumed": ["a", "b"]}),
    ],
)
def test_an_unknown_timing_joins_a_protocol_only_if_one_can_be_meant(scans, sizes, told):
    found = group_protocols(scans)
    assert np.bincount(found.indices)[found.indices].tolist() == sizes
    assert {finding.code: finding.figures["scans"] for finding in found.findings("abcd")} == told
