import numpy as np
import pytest

from sbi_dmri import Protocol, fit, simulate
from sbi_dmri.diagnostics.maps import bound_findings
from support.fitting import rician
from tests.shortcuts import as_if_trained_for, cut_training_short

PROTOCOL = Protocol.named("demo")
LOWEST = PROTOCOL.shells[0].volumes


@pytest.fixture(scope="module")
def standard():
    return as_if_trained_for(PROTOCOL)


def test_sound_voxels_are_seldom_flagged(standard):
    _check_few_are_flagged(standard, snr=50)


@pytest.mark.parametrize("snr", [10, 50, 200])
def test_sound_voxels_are_seldom_flagged_by_a_briefly_trained_posterior(posterior, snr):
    _check_few_are_flagged(posterior, snr)


def _check_few_are_flagged(posterior, snr):
    made = simulate(PROTOCOL, "standard", 3000, snr=snr, seed=snr)
    result = fit(made.signal, PROTOCOL, posterior=posterior, sigma=made.sigma)
    assert result.misfit.mean() <= 0.02 and not any("explain" in warning for warning in result.warnings)
    assert ((result.misfit_score > 1) == result.misfit).all()


def swapped(signal):
    second = PROTOCOL.shells[1].volumes[: len(LOWEST)]
    signal[:, LOWEST], signal[:, second] = signal[:, second], signal[:, LOWEST]
    return signal


def dropped(signal):
    signal[:, PROTOCOL.shells[0].volumes[::2]] *= 0.3
    return signal


@pytest.mark.parametrize("fault", [swapped, dropped, lambda signal: signal**0.1], ids=["swap", "drop", "units of b"])
def test_faults_are_flagged_and_their_causes_named(standard, fault):
    clean = simulate(PROTOCOL, "standard", 300, prior={"f_w": (0, 0.5)}).signal.clip(0)
    result = fit(rician(fault(clean), 0.02, seed=0), PROTOCOL, posterior=standard, sigma=0.02)
    assert result.misfit.mean() > 0.9
    assert any("b-values in other units" in warning and "ex vivo" in warning for warning in result.warnings)


def test_a_few_dark_volumes_are_flagged_although_they_inflate_the_estimate_of_sigma():
    protocol = Protocol.named("hcp_1200").take(np.arange(198))
    clean = simulate(protocol, "noddi", 800, prior={"fwf": (0, 0.3)}).signal
    clean[:400, 18:108:5] *= 0.7
    misfit = fit(rician(clean, 0.02, seed=0), protocol, "noddi", repair=False).misfit
    assert misfit[:400].mean() > 0.85 and misfit[400:].mean() < 0.03


def test_a_voxels_score_does_not_depend_on_the_others(standard):
    signal = np.concatenate([simulate(PROTOCOL, "standard", 5, snr=snr).signal for snr in (20, 150)])
    sigma = np.repeat([1 / 20, 1 / 150], 5)
    whole, part = (fit(signal[:n], PROTOCOL, posterior=standard, sigma=sigma[:n]).misfit_score for n in (10, 5))
    np.testing.assert_allclose(whole[:5], part, atol=1e-3)


def test_piling_up_is_warned_of_only_at_a_bound_that_could_be_moved(standard):
    model = standard.model
    medians = {p.name: np.full(50, (p.low + p.high) / 2) for p in model.reported}
    medians |= {"f_w": np.zeros(50), "f": np.full(50, 0.98), "D_a": np.repeat([2.97, 1.5], 25)}
    (finding,) = bound_findings(model, medians, np.array(True))
    assert "50% of voxels, D_a piles up at its prior's upper bound, 3" in finding.message
    assert finding.code == "piled_at_bound"
    assert finding.figures == {"parameter": "D_a", "side": "upper", "bound": 3, "share": 0.5}
    slow = simulate(PROTOCOL, "standard", 100, snr=100, prior={"D_a": 0.45, "f": (0.6, 0.9), "f_w": 0})
    assert any("D_a piles up" in w for w in fit(slow.signal, PROTOCOL, posterior=standard, sigma=0.01).warnings)


def test_directions_in_the_wrong_order_are_noticed(standard):
    signal, order = simulate(PROTOCOL, "standard", 400, snr=50, prior={"f_w": 0}).signal, np.arange(len(PROTOCOL))
    for shell in PROTOCOL.shells:
        order[shell.volumes] = np.random.default_rng(0).permutation(shell.volumes)
    assert any("not in the order" in w for w in fit(signal[:, order], PROTOCOL, posterior=standard).warnings)


def test_a_model_with_a_signal_of_its_own_is_fitted_and_reported(command, tmp_path, monkeypatch):
    cut_training_short(monkeypatch)
    (tmp_path / "own.py").write_text(
        """
import torch, sbi_dmri
class Own(sbi_dmri.Model):
    def parameters(self):
        return [sbi_dmri.Parameter("D", 0.5, 3, "µm²/ms")]
    def signal(self, tissue):
        cosine = tissue["odf_axis"][:, 0] @ torch.tensor(self.protocol.bvecs).float().T
        return torch.exp(-torch.tensor(self.protocol.b).float() * tissue["D"][:, None] * cosine**2)
""",
        "utf-8",
    )
    model = ("--model", f"{tmp_path / 'own.py'}:Own")
    command("simulate", *model, "--protocol", "coelho_sde", "-n", 5, "--out", tmp_path / "scan")
    assert command("fit", tmp_path / "scan/dwi.nii.gz", *model, "--train-steps", 5, "--out", tmp_path / "out")[0] == 0
    assert "cannot be predicted" in (tmp_path / "out/report.html").read_text("utf-8")
