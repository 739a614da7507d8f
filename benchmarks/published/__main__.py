"""`python -m benchmarks.published [PART…]` makes everything in docs/published.md."""

from benchmarks.common import run_parts
from benchmarks.published import coelho, extractors, jallais, peers

run_parts(
    {
        "extractors": extractors.run,
        "signals": peers.signals,
        "theta0": jallais.theta0,
        "features": jallais.features,
        "ridge": jallais.ridge,
        "exchange": jallais.exchange,
        "grid": coelho.grid,
        "branches": coelho.branches,
        "exchange_slice": peers.exchange_slice,
        "amico": peers.amico_noddi,
        "dipy_tensor": peers.dipy_tensor,
    }
)
