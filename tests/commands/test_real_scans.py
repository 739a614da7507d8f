"""Short trainings on data that our simulators did not make. The full ones are in benchmarks/."""

import numpy as np

from benchmarks.common import fit, rician, scan


def test_the_brain_slice_shows_its_anatomy(shared):
    image, mask = scan("brain_slice_15_shells")
    result = fit(image.signal, image.protocol, "standard", mask=mask, steps=400)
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
    result = fit(rician(image.signal, 1 / 30, seed=0), image.protocol, "standard", steps=600)
    truth = np.loadtxt(shared / "camino_cylinders/true_fraction.txt")
    assert np.abs((result["f"] * (1 - result["f_w"])).ravel() - truth).mean() < 0.07
