"""What a posterior is expected to achieve on its protocol, over tissues from the prior."""

import torch

from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.inference.description import describe_all
from sbi_dmri.training.calibration import ranks_of, scored
from sbi_dmri.training.simulation import Stream, generator, noisy_signals


@torch.no_grad()
def expected_errors(
    posterior: Posterior, snr: float, n: int, seed: int, stream: Stream = Stream.DESIGN, flags: bool = True
) -> dict[str, dict[str, float]]:
    """By parameter: the posterior mean's true error and the prior's, coverage, and with `flags` the degenerate share.

    A seed gives the same tissues on every protocol, which makes differences far more precise than the errors are.
    """
    rng = generator(seed, stream, 0, posterior.device)
    tissue = posterior.model.draw(n, rng)
    sigma = torch.full((n,), 1 / snr, device=posterior.device)
    signal = noisy_signals(posterior.model, posterior.noise, tissue, sigma, rng)
    features = posterior.features(signal, torch.stack([sigma, 0 * sigma], 1))
    rows = {row["parameter"]: row for row in scored(ranks_of(posterior, tissue, features, rng), snr)}
    errors = {name: {key: rows[name][key] for key in ("rmse", "prior_rmse", "coverage_90")} for name in rows}
    if flags:
        for name, maps in describe_all(posterior, features)[0].items():
            if name in errors:
                errors[name]["degenerate"] = float(maps["degenerate"].nanmean())
    return errors
