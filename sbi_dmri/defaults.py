"""Defaults that `--help` shows, kept where it can read them without loading anything heavy."""

FOLDS = 5  # of the cross-validation in `compare`; judgement
BOOTSTRAPS = 20  # samples for the .632 estimator in `compare`; judgement

# What is mapped of each parameter's posterior.
STATISTICS = (
    "mean",
    "map",
    "std",
    "q05",
    "q25",
    "median",
    "q75",
    "q95",
    "uncertainty",
    "ambiguity",
    "information",
    "degenerate",
    "stable",
)
