import shutil

import numpy as np
import pytest

from sbi_dmri import Protocol, fit, simulate
from tests.report.browser import Browser

SHAPE = (14, 17, 5)


@pytest.fixture(scope="session")
def browser(tmp_path_factory):
    if not shutil.which("chromium"):
        pytest.skip("Chromium is not installed")
    browser = Browser(tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


@pytest.fixture(scope="session")
def brain():
    """`standard` on two shells. The first line lies outside the mask, one voxel is lost, and six are misfits."""
    phantom = simulate(Protocol.named("coelho_sde"), "standard", snr=30, phantom=True)
    signal = phantom.signal[phantom.mask][np.random.default_rng(0).choice(phantom.mask.sum(), SHAPE)]
    signal[3, 4, 2, 9] = np.nan
    signal[8:10, 5:8, 2, 35:] *= 4
    mask = np.ones(SHAPE, bool)
    mask[0], mask[5, 5] = False, False
    return fit(signal, phantom.protocol, "standard", mask=mask, sigma=1 / 30, repair=False, progress=False)._inner
