"""Defaults that `--help` shows, kept where it can read them without loading anything heavy."""

FOLDS, BOOTSTRAPS = 5, 20  # of `compare`

STATISTICS = (  # of each parameter's posterior
    *("mean", "map", "std", "q05", "q25", "median", "q75", "q95"),
    *("uncertainty", "ambiguity", "information", "degenerate", "stable"),
)
