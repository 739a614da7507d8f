import copy
import json
from dataclasses import replace

import numpy as np
import pytest
import torch

from sbi_dmri import Noise, Protocol, diagnose, fit, simulate, to_sbi, train
from sbi_dmri.flows import checkpoint
from sbi_dmri.flows.network import FlowConfig
from sbi_dmri.posteriors.runs import blank
from tests.shortcuts import as_if_trained_for, cut_checks_short


@pytest.fixture(scope="module")
def standard():
    return as_if_trained_for(Protocol.named("demo"))


def test_a_trained_posterior_passes_with_a_verdict_on_each_parameter(command, trained, tmp_path):
    status, table, _ = command("diagnose", trained, "--protocol", "demo", "-n", 1000, "--out", tmp_path / "out")
    record = json.loads((tmp_path / "out/run.json").read_text())
    assert status == 0 and record["passed"] and "Passed at SNR 50" in table
    assert (record["parameters"]["f"]["verdict"], record["parameters"]["D_e_par"]["verdict"]) == ("measured", "weak")
    assert (np.diff(list(record["parameters"]["f"]["bits"].values())) > 0).all()
    assert (tmp_path / "out/diagnosis.png").is_file()


def test_another_protocol_is_refused(refused, standard, tmp_path):
    checkpoint.save(blank(standard.model, Noise(), None, FlowConfig()), tmp_path / checkpoint.FILE_NAME)
    assert "another protocol" in refused("diagnose", tmp_path, "--protocol", "hcp_mgh")


@pytest.mark.parametrize("flow", ["marginal", "joint"])
def test_an_overconfident_posterior_fails(standard, flow):
    posterior = replace(standard, network=copy.deepcopy(standard.network))
    with torch.no_grad():
        if flow == "marginal":
            posterior.network.head.bias.view(3, -1)[2] -= 0.7
        else:
            posterior.network.joint.last_bias.view(6, 3, -1)[:, 2] -= 1
    (failure,) = diagnose(posterior, n=1000).failures
    assert {"marginal": "do not cover", "joint": "joint draws"}[flow] in failure


@pytest.mark.slow
def test_a_joint_flow_that_ignores_its_input_fails(standard, monkeypatch):
    def prior(self, features, uniform):
        return self.model.draw(uniform[..., 0, 0].numel(), torch.Generator().manual_seed(0))

    monkeypatch.setattr(type(standard), "tissues", prior)
    assert "the joint draws are less accurate than the maps" in diagnose(standard, n=1000).failures


@pytest.mark.slow
def test_a_posterior_that_ignores_its_input_fails_although_it_is_calibrated(monkeypatch):
    cut_checks_short(monkeypatch)
    monkeypatch.setattr("sbi_dmri.flows.embedding.Embedding.adapt", lambda self, _: self.whitening.zero_())
    found = diagnose(train(Protocol.named("coelho_sde"), "noddi", steps=150, progress=False), n=1000)
    assert found.failures == ["it says no more than the prior about any parameter"] and "FAILED" in str(found)
    assert {row["verdict"] for row in found.parameters.values()} == {"not measured"}


@pytest.mark.filterwarnings("ignore:Capping max_sampling_batch_size")  # sbi says so of any batch above 10 voxels
def test_sbis_own_tools_accept_a_posterior(standard):
    from sbi.diagnostics import run_sbc

    made = simulate(standard.protocol, "standard", 200, snr=30, departures=True)
    converted = to_sbi(standard)
    theta = torch.tensor(np.column_stack([made.truth[name] for name in converted.parameter_names]))
    x = torch.tensor(np.column_stack([made.signal, np.full(200, made.sigma)])).float()
    torch.manual_seed(0)
    ranks, _ = run_sbc(theta, x, converted, num_posterior_samples=100, show_progress_bar=False)
    assert ranks.mean(0).tolist() == pytest.approx([50] * 6, abs=8.3)  # 4 standard errors: 4 · 101/√(12 · 200)
    ours = fit(made.signal[:1], made.protocol, posterior=standard, sigma=made.sigma)
    draws = converted.sample((2000,), x=x[:1], show_progress_bars=False)
    assert draws[:, 0].mean().item() == pytest.approx(ours.samples(2000, 0)["f"].mean(), abs=0.02)
    values = dict(zip(converted.parameter_names, draws[:5].T.numpy(), strict=True))
    np.testing.assert_allclose(converted.log_prob(draws[:5], x=x[:1]), ours.log_prob(values, 0), atol=2e-3)
    assert converted.prior.log_prob(converted.prior.sample((10,))).isfinite().all()
