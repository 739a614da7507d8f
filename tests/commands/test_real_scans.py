"""The shipped posteriors on data that our simulators did not make."""

import numpy as np
import pytest

from support.data import scan
from support.fitting import fit, rician


def test_the_brain_slice_shows_its_anatomy(shared):
    image, mask = scan("brain_slice_15_shells")
    result = fit(image.signal, image.protocol, "standard", mask=mask)
    # Tissues are told apart by dipy's tensor, which shares nothing with the posterior.
    from dipy.core.gradients import gradient_table
    from dipy.reconst.dti import TensorModel

    low, centre = image.protocol.bvals <= 1000, np.s_[30:66, 30:66]
    table = gradient_table(image.protocol.bvals[low], bvecs=image.protocol.bvecs[low])
    tensor = TensorModel(table).fit(image.signal[centre][..., low])
    fluid, white, grey = tensor.md > 2.4e-3, tensor.fa > 0.6, (tensor.fa < 0.2) & (tensor.md < 1e-3)
    f, f_w, p2 = (result[name][centre] for name in ("f", "f_w", "p2"))
    assert np.median(f_w[fluid]) > 0.7 and np.median(f_w[white]) < 0.15
    assert np.median(f[white]) > np.median(f[grey]) + 0.2
    assert np.median(p2[white]) > np.median(p2[grey]) + 0.2


def test_monte_carlo_cylinders(shared):
    image, _ = scan("camino_cylinders")
    result = fit(rician(image.signal, 1 / 30, seed=0), image.protocol, "standard")
    truth = np.loadtxt(shared / "camino_cylinders/true_fraction.txt")
    assert np.abs((result["f"] * (1 - result["f_w"])).ravel() - truth).mean() < 0.05


def test_sandi_explains_the_high_shells_of_a_real_voxel_by_its_sticks(shared):
    image, _ = scan("hcp_mgh_voxel", small_delta=12.9, big_delta=21.8)
    result = fit(image.signal, image.protocol, "sandi")
    # At b = 5, little but the sticks is left, and their mean is f √(π / 4bD).
    values, sigma = image.signal.ravel(), result.sigma.item()
    shell = np.sqrt(np.maximum(values[image.protocol.shells[2].volumes] ** 2 - sigma**2, 0)).mean()
    sticks = result["f_n"].item() * np.sqrt(np.pi / (20 * result["D_n"].item()))
    assert sticks == pytest.approx(shell / values[image.protocol.is_b0].mean(), rel=0.15)


@pytest.mark.slow  # its protocol may need fine-tuning
def test_a_liquid_crystal_is_mostly_sticks(shared, brief):
    image, _ = scan("liquid_crystal_btensor", bshape=shared / "liquid_crystal_btensor/bshape.txt")
    result = fit(image.signal, image.protocol, "standard")
    assert np.median(result["f"][result.status == 1]) > 0.65 > 0.05 > np.median(result["f_w"][result.status == 1])


def test_rodent_cortex_shows_fast_exchange(shared):
    timings = {name: shared / f"exchange_slice/{name}.txt" for name in ("small_delta", "big_delta")}
    image, mask = scan("exchange_slice", **timings)
    result = fit(image.signal, image.protocol, "nexi", mask=mask)
    assert np.median(result["t_ex"][19:23, 40:60]) < 10 and 0.3 < np.median(result["f_n"][19:23, 40:60]) < 0.7
