"""What worked before there were departures still does."""

import shutil

import pytest
import torch
from omegaconf import OmegaConf

from sbi_dmri import Protocol, ball, fit, simulate
from sbi_dmri.flows.checkpoint import FILE_NAME
from sbi_dmri.posteriors import shipped
from sbi_dmri.report.methods import methods
from sbi_dmri.simulators import odf
from sbi_dmri.simulators.models.noddi import Noddi
from sbi_dmri.simulators.models.sandi import Sandi, SandiRadius
from sbi_dmri.simulators.models.standard import Standard
from tests.release import record

PROTOCOL = Protocol.named("hcp_mgh")


class OnlyWater:
    def kernel(self, p, encoding):
        return ball(encoding, p["D_a"])


class MixedIn(OnlyWater, Standard):
    pass


class Crossing(Noddi):
    def orientation(self, p, generator):
        return odf.random_lobes(p["ndi"], generator)


class Tortuous(Sandi):
    def parameters(self):
        return [p for p in super().parameters() if getattr(p, "name", "") != "D_e"]

    def derived(self, p):
        return super().derived(p) | {"D_e": p["D_n"] * (1 - p["f_n"])}


def signals(kind):
    model = kind(PROTOCOL).with_departures()
    tissue = model.draw(50, torch.Generator().manual_seed(0))
    return model.real_signal(tissue), model.signal(tissue)


@pytest.mark.parametrize("kind", [MixedIn, Crossing])
def test_a_subclass_with_another_signal_is_trained_on_that_signal(kind):
    assert torch.equal(*signals(kind))


@pytest.mark.parametrize("kind", [Tortuous, SandiRadius])
def test_a_subclass_with_other_parameters_keeps_the_departures(kind):
    assert not torch.allclose(*signals(kind), atol=1e-3)


def test_the_command_of_a_run_that_the_first_release_finished_leaves_it_alone(command, refused, tmp_path):
    out = shutil.copytree(record.HERE / "0.1.0/noddi", tmp_path / "run")
    before = (out / FILE_NAME).read_bytes()
    settings = ["model=noddi", "protocol=coelho_sde", "protocol.small_delta=12", "protocol.big_delta=30", f"out={out}"]
    settings += ["flow.width=16", "flow.blocks=1", "flow.hidden=8", "trainer.check_size=500"]
    status, _, errors = command("train", *settings, "trainer.steps=150")
    assert status == 0 and "for ideal tissue" in errors, errors
    assert (out / FILE_NAME).read_bytes() == before and OmegaConf.load(out / "config.yaml").model.ideal_tissue
    assert "other settings" in refused("train", *settings, "trainer.steps=5")


def test_a_continued_training_refuses_a_noise_that_it_would_ignore(refused, tmp_path):
    options = ("recipe=any_protocol", "noise=gaussian", "start=old", f"out={tmp_path}")
    assert "draws its own noise" in refused("train", *options)


def test_slightly_dark_volumes_are_flagged_in_a_clean_scan():
    protocol = Protocol.named("hcp_1200")
    made = simulate(protocol, "standard", 400, snr=100, prior={"f_w": (0, 0.3)}, seed=8)
    made.signal[:200, protocol.shells[0].volumes[::5]] *= 0.85
    result = fit(made.signal, protocol, posterior="standard", sigma=made.sigma, repair=False)
    assert result.misfit[:200].mean() > 0.85 and result.misfit[200:].mean() < 0.03
    assert "least-squares fit" in methods(result._inner)[0]


def test_diagnose_refuses_to_call_a_posterior_with_departures_ideal(refused):
    checkpoint = shipped.folder("standard")
    assert "Leave out --ideal-tissue" in refused("diagnose", checkpoint, "--ideal-tissue")
