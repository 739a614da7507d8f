"""How near the shipped network is to its arithmetic limit, and two ways to make it cheaper that `fit` does not use."""

import copy
from dataclasses import replace

import torch

import sbi_dmri
from benchmarks.common import best_of, run_parts
from sbi_dmri._runtime.devices import torch_device
from sbi_dmri._runtime.kernels import linear
from sbi_dmri.flows import checkpoint
from sbi_dmri.inference.description import describe_marginals
from sbi_dmri.posteriors import shipped
from sbi_dmri.simulators.lookup import model_type
from sbi_dmri.simulators.noise import Noise
from sbi_dmri.training.any_protocol import ProtocolPool
from sbi_dmri.training.optimizer import Soap
from sbi_dmri.training.simulation import measure

STANDARD = model_type("standard")(sbi_dmri.Protocol.named("hcp_1200")).with_departures(True)
SHIPPED = checkpoint.load(shipped.find(STANDARD))


@torch.no_grad()
def judged(embedding):
    """Beside the shipped embedding, on 16,000 voxels of HCP's protocol at SNR 50."""
    posterior = SHIPPED.set_up(STANDARD, Noise())
    tissue, features = measure(STANDARD, posterior.features, 16_000, torch.Generator().manual_seed(1), snr=50)
    network, parts = posterior.network, features.split(4000)
    ours, theirs = (
        describe_marginals(posterior, network.marginals(features, torch.cat([*map(each, parts)])))
        for each in (embedding, network.embedding)
    )
    seconds = [best_of(9, lambda each=each: each(parts[0])) for each in (embedding, network.embedding)]
    return {"time_of_the_embedding": seconds[0] / seconds[1]} | {
        name: {
            "shift_in_deviations_50_99_100": ((x["mean"] - theirs[name]["mean"]).abs() / theirs[name]["std"])
            .quantile(torch.tensor([0.5, 0.99, 1]))
            .tolist(),
            "rmse_ratio": float((x["mean"] - tissue[name]).norm() / (theirs[name]["mean"] - tissue[name]).norm()),
            "coverage_90": 100 * float(((x["q05"] <= tissue[name]) & (tissue[name] <= x["q95"])).float().mean()),
        }
        for name, x in ours.items()
    }


@torch.no_grad()
def limit(voxels=4096):
    """On one core. The yardstick is a product of two large matrices."""
    embedding, square = SHIPPED.network.embedding, torch.rand(1024, 1024)
    rate = 2 * 1024**3 / best_of(30, lambda: linear(square, square))
    operations = 2 * sum(weights.numel() for weights in embedding.parameters() if weights.ndim == 2)
    features = torch.randn(voxels, len(embedding.centre))
    return {
        "operations": operations,
        "operations_per_second": rate,
        "microseconds_at_that_rate": 1e6 * operations / rate,
        "microseconds": 1e6 * best_of(30, lambda: embedding(features)) / voxels,
    }


def bfloat16():
    """The blocks' products in bfloat16, and their sum in float32."""
    full = SHIPPED.network.embedding
    blocks = copy.deepcopy(full.blocks).bfloat16()

    def embedding(features):
        x = features.clamp(full.low, full.high) - full.centre
        x = linear(x, full.entry.weight @ full.whitening.T, full.entry.bias)
        for block in blocks:
            y = (x * (1 + torch.linalg.vector_norm(x, dim=1, keepdim=True) ** 2 / x.shape[1]).rsqrt()).bfloat16()
            x += block.out(torch.nn.functional.silu(block.gate(y), inplace=True).mul_(block.value(y)))
        return torch.nn.functional.silu(x)

    return judged(embedding)


def distilled(steps=12_000, batch=512):
    """Every other block is dropped, and the rest learn to give the same context, on 500 random protocols."""
    teacher, rng = SHIPPED.network, torch.Generator().manual_seed(0)
    features = ProtocolPool(replace(SHIPPED, model=STANDARD), 500, 0).measure(600_000, rng)[1]
    student = copy.deepcopy(teacher.embedding).requires_grad_()
    student.blocks = student.blocks[::2]
    optimizer = Soap(student.parameters(), rotate=True)
    for step in range(1, steps + 1):
        x = features[torch.randint(len(features), (batch,), generator=rng)]
        with torch.no_grad():
            context = teacher.embedding(x)
            points, weights = teacher.marginals(x, context).quadrature()
            draws = points.gather(0, (weights.cumsum(0) < torch.rand(4, 1, *points.shape[1:])).sum(1).clamp_max(47))
        student.zero_grad()
        imitation = student(x)
        # The marginals must hold the teacher's draws, and the joint flow needs the context itself.
        surprise = -sum(map(teacher.marginals(x, imitation).log_prob, draws)).sum(0).mean() / len(draws)
        (surprise + 10 * (imitation - context).square().mean() / context.var()).backward()
        torch.nn.utils.clip_grad_norm_(student.parameters(), 5.0)
        optimizer.step(step, 0.002 * min(step / 300, 1.2 * (1 - step / steps), 1))
    return judged(student)


if __name__ == "__main__":
    torch.manual_seed(0)
    torch.set_num_threads(1)
    torch_device("cpu")  # sets the allocator up as for a fit
    run_parts({"limit": limit, "bfloat16": bfloat16, "distilled": distilled})
