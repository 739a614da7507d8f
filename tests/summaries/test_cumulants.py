import nibabel as nib
import numpy as np
import pytest
import torch
from dipy.core.gradients import gradient_table
from dipy.reconst.dki import DiffusionKurtosisModel
from dipy.reconst.dti import TensorModel

from sbi_dmri.acquisition.directions import spread_directions
from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.simulators.catalogue import built_in
from sbi_dmri.summaries.cumulant_fit import SIGNAL_FLOOR, CumulantFit
from sbi_dmri.summaries.cumulants import LINEAR_NAMES, PLANAR_NAMES, CumulantInvariants, cumulant_invariants
from sbi_dmri.summaries.standard_moments import invert_standard, standard_cumulants


def shells(*encodings, directions=30):
    b, shape = np.repeat([(0, 1), *encodings], directions, axis=0).T
    return Protocol(b, np.tile(spread_directions(directions), (len(encodings) + 1, 1)), bshape=shape)


def draw(name, protocol, **prior):
    model = built_in(name)(protocol, prior)
    return model, {key: x.double() for key, x in model.draw(100, torch.Generator().manual_seed(0)).items()}


@pytest.mark.parametrize("name", ["standard", "noddida"])
def test_the_fit_converges_as_b_falls(name):
    errors = []
    for b in (2000, 160):
        protocol = shells((b / 2, 1), (b, 1), (b / 2, -0.5), (b, -0.5))
        summary, (model, tissue) = CumulantInvariants(protocol), draw(name, protocol)
        exact = summary.closed_form(model, tissue)
        errors.append((summary(model.signal(tissue)) - exact).abs().median(0).values / exact.abs().mean(0))
    assert (errors[1] < 0.1).all()
    assert (errors[1] < errors[0] / 4).all()


@pytest.mark.parametrize(("name", "planar"), [("coelho_sde", False), ("coelho_dde", True), ("demo", True)])
def test_exact_cumulants_are_recovered(name, planar):
    protocol = Protocol.named(name)
    summary, b = CumulantInvariants(protocol), torch.tensor(protocol.btensors / 1000)
    assert summary.names == [*LINEAR_NAMES, *(PLANAR_NAMES if planar else ())]
    assert any("left out" in note for note in summary.notes) == (name == "demo")
    model, tissue = draw("standard", protocol)
    d, c = standard_cumulants(tissue)
    signal = torch.exp(torch.einsum("vij,nijkl,vkl->nv", b, c, b) / 2 - torch.einsum("vij,nij->nv", b, d))
    signal[:, protocol.b > 3] = 0
    assert torch.allclose(summary(signal), summary.closed_form(model, tissue), atol=1e-8)
    model, tissue = draw("dti", protocol)
    # Eigenvectors drawn in float32 are not quite orthogonal, which the mode of a nearly isotropic tensor magnifies.
    tissue |= model.orientation(tissue, torch.Generator().manual_seed(1))
    assert torch.allclose(summary(model.signal(tissue)), summary.closed_form(model, tissue), atol=1e-4)


def test_the_features_of_an_axial_voxel_are_its_legendre_coefficients():
    _, tissue = draw("noddida", Protocol.named("demo"), D_e_par=(2, 3), c2=(0.5, 0.9))
    d, c = standard_cumulants(tissue)
    d_0, d_2, _, c_0, c_2, c_2_norm, c_4, c_4_norm = cumulant_invariants(d, c)[:, :8].T
    for g in torch.eye(3, dtype=torch.float64):
        x = (tissue["odf_axis"][:, 0] @ g) ** 2
        p2, p4 = (3 * x - 1) / 2, (35 * x**2 - 30 * x + 3) / 8
        assert torch.allclose(d @ g @ g, d_0 + 2 / 3 * d_2 * p2, atol=1e-5)
        assert torch.allclose(c @ g @ g @ g @ g, c_0 + c_2 * p2 + c_4 * p4, atol=1e-5)
    assert torch.allclose(c_2.abs(), c_2_norm, atol=1e-5)
    assert torch.allclose(c_4.abs(), c_4_norm, atol=1e-5)


def test_zeta_follows_eq_3_18_for_prolate_and_oblate_tensors():
    _, tissue = draw("noddida", Protocol.named("demo"), c2=(0.6, 0.9))
    tissue["odf_axis"] = torch.tensor([0.0, 0, 1]).double().expand(100, 1, 3)
    d, c = standard_cumulants(tissue)
    assert set((d[:, 2, 2] - d[:, 0, 0]).sign().tolist()) == {-1, 1}
    across, along = c[:, 0, 0, 1, 1] - c[:, 0, 1, 0, 1], c[:, 0, 0, 2, 2] - c[:, 0, 2, 0, 2]
    expected = torch.stack([4 / 3 * (along - across), 2 / 3 * across], 1)
    assert torch.allclose(cumulant_invariants(d, c)[:, -2:], expected, atol=1e-4)


def test_the_standard_model_is_inverted_for_crossing_fibres():
    _, tissue = draw("standard", Protocol.named("demo"), f_w=0)
    # Weights drawn in float32 do not quite sum to 1, and the inverse magnifies that.
    tissue["odf_weight"] /= tissue["odf_weight"].sum(1, keepdim=True)
    found = invert_standard(*standard_cumulants(tissue))
    assert list(found) == ["f", "D_a", "D_e_par", "D_e_perp", "p2"]
    for name, values in found.items():
        assert torch.allclose(values, tissue[name], atol=1e-4), name


def test_dti_and_dki_match_dipy(shared):
    folder = shared / "brain_slice_15_shells"
    protocol = Protocol(np.loadtxt(folder / "dwi.bval"), np.loadtxt(folder / "dwi.bvec"))
    voxels = nib.load(folder / "dwi.nii.gz").get_fdata()[nib.load(folder / "mask.nii.gz").get_fdata() > 0][::10]
    signal = voxels / voxels[:, protocol.is_b0]

    def dipy(model, used):
        table = gradient_table(protocol.b[used], bvecs=protocol.bvecs[used], b0_threshold=0)
        fit = model(table, fit_method="OLS", min_signal=SIGNAL_FLOOR).fit(signal[:, used])
        kept = fit.evals.min(1) > 1e-3  # dipy raises negative eigenvalues to zero
        assert kept.mean() > 0.9
        return fit, kept

    low = np.flatnonzero(protocol.bvals <= 1000)
    fit, kept = dipy(TensorModel, low)
    d, _ = CumulantFit(protocol, "tensor", low)(torch.tensor(signal))
    np.testing.assert_allclose(d[kept], fit.quadratic_form[kept], atol=1e-9)

    fit, kept = dipy(DiffusionKurtosisModel, protocol.bvals <= 2600)
    summary = CumulantInvariants(protocol)
    d, c = summary.fit(torch.tensor(signal))
    np.testing.assert_allclose(d[kept], fit.quadratic_form[kept], atol=1e-9)
    order = "1111 2222 3333 1112 1113 1222 2223 1333 2333 1122 1133 2233 1123 1223 1233"
    index = np.array([[int(i) - 1 for i in word] for word in order.split()]).T
    w = 3 * c.numpy()[:, *index] / fit.md[:, None] ** 2
    np.testing.assert_allclose(w[kept], fit.kt[kept], atol=1e-8)


def test_spherical_shells_do_not_pass_for_planar_ones():
    summary = CumulantInvariants(shells((1000, 1), (2000, 1), (1000, 0), (2000, 0)))
    assert summary.names == list(LINEAR_NAMES)
    assert "not linear are left out" in summary.notes[-1]


def test_refusals():
    one_shell = shells((1000, 1))
    jitter = np.random.default_rng(0).uniform(0.96, 1.04, len(one_shell))
    for protocol in (
        Protocol(one_shell.bvals * jitter, one_shell.bvecs),
        Protocol.named("hcp_mgh"),
        shells((1000, 1), (2000, 1), directions=12),
        shells((1000, -0.5), (2000, -0.5)),
        shells((3000, 1), (5000, 1)),
    ):
        with pytest.raises(InputError, match="two linear shells"):
            CumulantInvariants(protocol)
    with pytest.raises(InputError, match="direction averages"):
        CumulantInvariants(Protocol([0, 1000, 2000]))
    with pytest.raises(InputError, match="do not determine"):
        CumulantFit(one_shell, "kurtosis")
    demo = Protocol.named("demo")
    with pytest.raises(InputError, match="not for noddi"):
        CumulantInvariants(demo).closed_form(built_in("noddi")(demo), {})
