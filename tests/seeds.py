"""`pytest --seed N` shifts the seed of every simulation and training, to show which tests pass by luck.

Seeds that are part of a method, such as that of a model's fingerprint, stay as they are. So do those in subprocesses.
"""

import sys

import numpy as np
import torch

# The modules, by the start of their names, whose random numbers stand for data.
_SHIFTED = ("test_", "tests.", "conftest", "support.", "sbi_dmri.workflows.simulate", "sbi_dmri.training.simulation")
_STRIDE = 1_000_003  # keeps shifted seeds clear of the small ones that tests name


def shift_seeds(shift):
    """For the rest of the process."""
    default_rng, manual_seed = np.random.default_rng, torch.manual_seed

    def shifted(seed):
        caller = sys._getframe(2).f_globals["__name__"]
        if not caller.startswith(_SHIFTED):
            return seed
        if isinstance(seed, list | tuple):
            return [*seed, shift]
        return int(seed) + _STRIDE * shift if isinstance(seed, int | np.integer) else seed

    class Generator(torch.Generator):
        def manual_seed(self, seed):
            return super().manual_seed(shifted(seed))

    np.random.default_rng = lambda seed=None: default_rng(shifted(seed))
    torch.manual_seed = lambda seed: manual_seed(shifted(seed))
    torch.Generator = Generator
