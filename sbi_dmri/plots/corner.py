"""One voxel's joint posterior."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from sbi_dmri.simulators.prior import Parameter


def corner(
    samples: Mapping[str, np.ndarray],
    parameters: Sequence[Parameter],
    truth: Mapping[str, float] | None = None,
) -> Figure:
    """Every marginal and pair of `parameters`, each over its whole prior range."""
    from matplotlib import pyplot
    from sbi.analysis import pairplot

    points = None if truth is None else np.array([[truth.get(p.name, np.nan) for p in parameters]])
    figure, _ = pairplot(
        np.column_stack([samples[p.name] for p in parameters]),
        points=points,
        limits=[[p.low, p.high] for p in parameters],
        labels=[f"{p.name} ({p.unit})" if p.unit else p.name for p in parameters],
        figsize=(1.5 * len(parameters) + 1,) * 2,
    )
    assert isinstance(figure, Figure)
    pyplot.close(figure)  # or a notebook would show it twice
    return figure
