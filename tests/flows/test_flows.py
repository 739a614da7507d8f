import numpy as np
import pytest
import torch
from scipy import stats

from sbi_dmri.flows.embedding import Embedding
from sbi_dmri.flows.mixture import Mixture
from sbi_dmri.flows.network import JOINT_FLOWS, FlowConfig, Network


def test_a_mixture_matches_scipy():
    weights, centres, widths = np.array([[0.2, 0.5, 0.3], [-0.1, 0.4, 0.9], [0.1, 0.01, 0.5]])
    parts = stats.truncnorm(-centres / widths, (1 - centres) / widths, centres, widths)
    x = np.linspace(0, 1, 2001)
    mixture = Mixture(*(torch.tensor(v)[:, None].expand(-1, len(x)) for v in (np.log(weights), centres, widths)))
    np.testing.assert_allclose(mixture.log_prob(torch.tensor(x)).exp(), parts.pdf(x[:, None]) @ weights, rtol=1e-6)
    np.testing.assert_allclose(mixture.cdf(torch.tensor(x)), parts.cdf(x[:, None]) @ weights, atol=1e-9)
    draws = mixture.sample(*torch.rand(2, len(x), generator=torch.Generator().manual_seed(0)).double())
    assert stats.kstest(draws, lambda v: parts.cdf(v[:, None]) @ weights).pvalue > 1e-4


@pytest.mark.parametrize("gated", [False, True])
def test_many_voxels_without_gradients_get_the_embedding_that_training_gives(gated):
    torch.manual_seed(0)
    embedding, features = Embedding(20, 32, 2, gated), torch.randn(20, 700).T @ torch.randn(20, 20)
    embedding.adapt(features)
    expected = embedding(features)
    with torch.no_grad():
        for layout in (features, features.T.contiguous().T):
            np.testing.assert_allclose(embedding(layout), expected, atol=1e-4)


@pytest.mark.parametrize("kind", [kind for kind in JOINT_FLOWS if kind != "maf_thesis"])  # it has five axes
@torch.no_grad()
def test_a_joint_flow_is_normalised_and_draws_from_its_own_density(kind):
    torch.manual_seed(0)
    network = Network(FlowConfig(kind, width=16, hidden=16), 3, 2, 2)
    for weights in network.joint.parameters():
        weights += 0.08 * torch.randn_like(weights)
        if kind == "maf" and weights.shape == (4,):
            weights[::2] = 1.0  # its layers start out shrinking, which would put the mass beyond the grid
    context = network.joint_context(torch.randn(1, 3))
    # A grid that is even in Φ⁻¹(u), since some of these densities are unbounded at the cube's faces.
    edges = torch.special.ndtr(torch.linspace(-4.5, 4.5, 301))
    grid, area = (torch.cartesian_prod(x, x) for x in ((edges[1:] + edges[:-1]) / 2, edges.diff()))
    mass = network.joint.log_prob(grid, context.expand(len(grid), -1)).exp() * area.prod(1)
    assert mass.sum() == pytest.approx(1, abs=0.01)
    draws = network.joint.sample(context, torch.rand(1, 40_000, 2, 2))[0]
    for corner in torch.cartesian_prod(edges[120:200:25], edges[120:200:25]):
        expected = mass[(grid < corner).all(1)].sum().item()
        # 4 standard errors are at most 0.01, and the rest is for the grid.
        assert (draws < corner).all(1).float().mean() == pytest.approx(expected, abs=0.012)
