"""Where trained posteriors are kept."""

import os
from pathlib import Path

from platformdirs import user_cache_dir

VARIABLE = "SBI_DMRI_CACHE"


def cache_folder() -> Path:
    return Path(os.environ.get(VARIABLE) or user_cache_dir("sbi-dmri"))
