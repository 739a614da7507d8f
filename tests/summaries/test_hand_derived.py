"""What every summary promises, checked on the hand-derived ones."""

from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.simulators.catalogue import built_in
from sbi_dmri.summaries.catalogue import summary_named

CASES = {
    "rtop_lemonade": ("sandi", "hcp_1200"),
    "rtop_exchange": ("sandix", "hcp_mgh"),
    "cumulants": ("standard", "demo"),
}
each_summary = pytest.mark.parametrize("name", CASES)
few = settings(max_examples=4)
seeds = st.integers(0, 2**31)


@cache
def case(name, scale=1.0):
    model_name, protocol = CASES[name][0], Protocol.named(CASES[name][1])
    protocol = Protocol(**protocol.to_dict() | {"bvals": protocol.bvals / scale})
    model = built_in(model_name)(protocol, None, 3 * scale, {"pulses": "short"} if "exch" in name else None)
    tissue = {key: x.double() for key, x in model.draw(64, torch.Generator().manual_seed(0)).items()}
    return summary_named(name)(protocol, 3 * scale), model, tissue, model.signal(tissue)


@each_summary
@few
@given(seed=seeds)
def test_reordering_volumes_and_turning_the_frame_change_nothing(name, seed):
    summary, _, _, signal = case(name)
    rng = np.random.default_rng(seed)
    signal = signal + torch.tensor(rng.normal(0, 0.02, signal.shape))
    order = rng.permutation(signal.shape[1])
    tables = summary.protocol.take(order).to_dict()
    other = type(summary)(Protocol(**tables | {"bvecs": Rotation.random(rng=rng).apply(tables["bvecs"])}))
    assert torch.allclose(other(signal[:, order]), summary(signal), atol=1e-5)


@each_summary
@few
@given(seed=seeds)
def test_rotating_the_tissue_changes_only_what_finite_directions_alias(name, seed):
    summary, model, tissue, signal = case(name)
    rotation = torch.tensor(Rotation.random(rng=seed).as_matrix())
    turned = tissue | {"odf_axis": tissue["odf_axis"] @ rotation}
    assert torch.allclose(summary.closed_form(model, turned), summary.closed_form(model, tissue), atol=1e-6)
    features = summary(signal)
    change = (summary(model.signal(turned)) - features).abs()
    # A mean would be at the mercy of the one voxel whose tensor is nearly isotropic, so that its mode is unstable.
    assert (change.quantile(0.75, 0) < 0.02 * features.std(0)).all()


@each_summary
@few
@given(scale=st.floats(0.3, 1.5))
def test_features_are_unitless(name, scale):
    (summary, model, tissue, signal), (scaled, *same, _) = case(name), case(name, scale)
    assert torch.allclose(scaled(signal), summary(signal), atol=1e-5)
    assert torch.allclose(scaled.closed_form(*same), summary.closed_form(model, tissue), 1e-3, 1e-4)


@each_summary
@given(level=st.floats(-3e38, 3e38) | st.sampled_from([0.0, 1.0, -1.0]), seed=seeds)
def test_features_are_finite_for_any_finite_signal(name, level, seed):
    summary, _, _, signal = case(name)
    noise = torch.randn(signal.shape, generator=torch.Generator().manual_seed(seed))
    hostile = [signal.float() + noise / 3, torch.full_like(noise, level), level * noise.clamp(-1, 1)]
    assert summary(torch.cat(hostile)).isfinite().all()


@each_summary
def test_float32_agrees_with_float64(name):
    summary, _, _, signal = case(name)
    single = summary(signal.float())
    assert (single.dtype, single.shape) == (torch.float32, (64, len(summary.names)))
    agrees = torch.isclose(single.double(), summary(signal), atol=1e-3).all(1)
    assert (~agrees).sum() <= 2  # the mode of a nearly isotropic tensor is ill-conditioned, and a draw may hold one


def test_an_unknown_name_lists_the_choices():
    with pytest.raises(InputError, match="invariants, rtop_lemonade, rtop_exchange, cumulants"):
        summary_named("rtop")
