"""`--device`, on a stand-in. It computes on the CPU, so each result must be that of the CPU."""

import numpy as np
import pytest
import torch

import sbi_dmri
from sbi_dmri.training.any_protocol import AnyProtocolRecipe
from tests.runtime.stand_in_device import NAME, DeviceError, stand_in_device
from tests.shortcuts import cut_training_short, with_quick_regions  # noqa: F401

DEMO = sbi_dmri.Protocol.named("demo")


def on_both(work):
    """What `work(device)` gives on the CPU, and on the stand-in."""
    with stand_in_device() as stand_in:
        on_device = work(NAME)
    assert stand_in.operations > 100
    return work("cpu"), on_device


@pytest.mark.parametrize(
    "mistake",
    [
        lambda x: x + torch.ones(2, 2),
        lambda x: torch.cat([x[:1], torch.ones(1, 2)]),
        lambda x: torch.ones(2, 2)[x > 0],
        lambda x: torch.nn.Linear(2, 2)(x),
        lambda x: torch.nn.Linear(2, 2).to(NAME)(x.cpu()),
        lambda x: torch.rand(2, device=x.device, generator=torch.Generator()),
        lambda x: torch.rand(2, generator=torch.Generator(x.device)),
        lambda x: x.T.exp().numpy(),
        lambda x: np.asarray(x),
        lambda x: x.double(),
        lambda x: torch.linalg.qr(x),
        lambda x: torch.linalg.eigh(x),
    ],
)
def test_the_stand_in_refuses_what_a_gpu_would(mistake):
    with stand_in_device(), pytest.raises(DeviceError):
        mistake(torch.eye(2, device=NAME))


def test_a_device_that_is_not_there_is_refused():
    with pytest.raises(sbi_dmri.InputError, match="Choose --device cpu"):
        sbi_dmri.train(DEMO, "noddi", device="cuda:99")


@pytest.mark.parametrize(
    "settings",
    [
        "model=standard protocol=demo",
        pytest.param("model=nexi protocol=multi_delta flow=spline", marks=pytest.mark.slow),
        pytest.param("model=diamond protocol=cusp65", marks=pytest.mark.slow),
        pytest.param("model=noddi recipe=any_protocol trainer.protocols=2", marks=pytest.mark.slow),
    ],
)
def test_a_training_gives_the_same_losses(command, tmp_path, monkeypatch, settings):
    cut_training_short(monkeypatch)
    monkeypatch.setattr(AnyProtocolRecipe, "whitening_size", 512)

    def losses(device):
        brief = ["trainer.steps=12", "trainer.batch_size=64", "trainer.round_size=2", "trainer.check_size=200"]
        status, _, errors = command("train", *settings.split(), *brief, f"device={device}", f"out={tmp_path / device}")
        assert status == 0, errors
        return np.loadtxt(tmp_path / device / "loss.csv", delimiter=",", skiprows=1)

    np.testing.assert_allclose(*on_both(losses), rtol=0.01, atol=0.01)


def test_a_fit_gives_the_same_maps_draws_and_regions():
    voxels = sbi_dmri.simulate(DEMO, "noddi", 120, snr=40, prior={"ndi": (0.5, 0.6), "fwf": (0, 0.1)})

    def figures(device):
        result = sbi_dmri.fit(voxels.signal, DEMO, "noddi", labels=np.ones(120, int), device=device)
        draws = result.samples(20, 0)
        assert result.solutions(0)
        return {
            "maps": [result.map(name, statistic) for name in result.parameters for statistic in ("mean", "q05")],
            "misfit": result.misfit_score,
            "summaries": list(result.summaries().values()),
            "draws": list(draws.values()),
            "density": result.log_prob(draws, 0),
            "prediction": result.predict(0),
            "regions": [row["region_mean"] for row in result.regions()],
        }

    expected, found = on_both(figures)
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], rtol=0.01, atol=0.01, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        "--model standard --fod --samples 2 --learn-prior",
        "--model noddi --prior ndi=0.1,0.9",
        "--model dti --train-steps 10",
        "--model multitensor --train-steps 10 --regularise",
    ],
)
def test_the_command_writes_its_maps_and_report(command, tmp_path, monkeypatch, brief, options):
    cut_training_short(monkeypatch)
    command("simulate", "--model", "standard", "--protocol", "demo", "--phantom", "--snr", 40, "--out", tmp_path / "in")
    scan = [tmp_path / "in/dwi.nii.gz", "--mask", tmp_path / "in/mask.nii.gz"]
    with stand_in_device() as stand_in:
        status, _, errors = command("fit", *scan, *options.split(), "--device", NAME, "--out", tmp_path / "out")
    assert status == 0, errors
    assert stand_in.operations > 100
    assert (tmp_path / "out/report.html").is_file()
