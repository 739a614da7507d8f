import csv
import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

from sbi_dmri import Model, Parameter, Protocol, ball
from sbi_dmri.acquisition.harmonics import unevenness
from sbi_dmri.design import bounds
from sbi_dmri.design.bounds import cramer_rao
from sbi_dmri.design.budget import Budget, ShellSpace, snr_at
from sbi_dmri.design.cumulant_bound import KERNEL, CumulantBound, best_tensors
from sbi_dmri.io.gradients import Tables, read_protocol
from sbi_dmri.simulators import odf
from sbi_dmri.simulators.catalogue import MODELS, built_in
from sbi_dmri.summaries.standard_moments import invert_standard, standard_cumulants
from support.protocols import coelho_protocol

# torch's forward mode loads its own rules with a function that torch has deprecated.
pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated:DeprecationWarning")
SEED = int(np.random.default_rng(0).integers(2**31))  # follows --seed


class Ball(Model):
    def parameters(self):
        return [Parameter("D", 0.999, 1.001)]

    def kernel(self, p, encoding):
        return ball(encoding, p["D"])


def test_the_bound_of_one_exponential_is_the_textbooks():
    found = cramer_rao(Ball(Protocol([0] * 2 + [1500] * 8)), 5000, 3, SEED)["D"]
    np.testing.assert_allclose(found, np.sqrt(1 / 2 + np.exp(3) / 8) / 1.5 / 5000, rtol=3e-3)


def test_least_squares_reaches_the_bound_with_the_axis_and_s0_unknown():
    truth = {"ndi": 0.6, "odi": 0.25, "fwf": 0.2}
    model = built_in("noddi")(Protocol.named("coelho_sde"), {k: (x - 0.01, x + 0.01) for k, x in truth.items()})

    def signal(x):
        tissue = dict(zip([*truth, "d_par"], torch.tensor([*x[:3], 1.7])[:, None].double(), strict=True))
        tissue |= model.orientation(tissue, torch.Generator()) | {"odf_axis": torch.tensor([[[*x[4:], 1.0]]]).double()}
        return x[3] * model.signal(tissue)[0].numpy()

    start, rng = np.array([*truth.values(), 1, 0.3, 0.2]), np.random.default_rng(0)
    jacobian = least_squares(lambda x: signal(x) - signal(start), start).jac
    fits = np.linalg.lstsq(jacobian, rng.normal(0, 0.01, (65, 20_000)))[0]
    found = cramer_rao(model, 100, 50, SEED)
    assert [np.median(found[name]) for name in truth] == pytest.approx(fits.std(1)[:3], rel=0.04)


@pytest.mark.parametrize("name", MODELS)
def test_every_model_has_bounds_that_fall_with_the_snr(name, monkeypatch):
    if name != "standard":
        monkeypatch.setattr(bounds, "_ODF_ORDER", 2)  # each harmonic costs a pass through the model
    model = built_in(name)(built_in(name).example_protocol())
    noisy, clean = (cramer_rao(model, snr, 4, SEED) for snr in (500, 1000))
    first = model.reported[0].name
    assert np.median(noisy[first]) == pytest.approx(2 * np.median(clean[first]), rel=0.02)


def test_what_a_protocol_cannot_identify_has_no_bound():
    averages = Protocol([0, 1000, 2000])
    assert np.isinf(cramer_rao(built_in("standard")(averages), 100, 5, SEED)["p2"]).all()
    bound = CumulantBound()
    assert all(np.isinf(bound(coelho_protocol(name), 100)["f"]) for name in ("spherical", "linear, to b = 5"))
    assert bound(coelho_protocol("optimal"), 100)["f"] < bound(coelho_protocol("suboptimal"), 100)["f"]


def test_the_cumulants_bound_is_the_scatter_of_their_inverse():
    protocol, rng, snr = coelho_protocol("optimal").take(np.arange(6, 86)), torch.Generator().manual_seed(0), 1e5
    ones, tensors = torch.ones(4000).double(), torch.tensor(protocol.btensors / 1000).flatten(1)
    d, c = standard_cumulants({name: x * ones for name, x in KERNEL.items()} | odf.watson(8 * ones, rng))
    design = torch.cat([-tensors, (tensors[:, :, None] * tensors[:, None]).flatten(1) / 2], 1)
    true = torch.cat([d.flatten(1), c.flatten(1)], 1)
    noise = torch.randn(4000, 80, 1, generator=rng).double() / snr
    free = torch.linalg.svd(design).Vh[:27]  # the symmetries of D and C leave so many components
    jacobian = (true @ design.T).exp()[..., None] * (design @ free.T)
    fitted = true + torch.linalg.solve(jacobian.mT @ jacobian, jacobian.mT @ noise)[..., 0] @ free
    found = invert_standard(fitted[:, :9].view(-1, 3, 3), fitted[:, 9:].view(-1, 3, 3, 3, 3))
    scatter = {name: float(found[name].std()) for name in KERNEL}
    assert CumulantBound()(protocol, snr) == pytest.approx(scatter, rel=0.06)  # five standard errors


@pytest.mark.slow
def test_coelhos_optimum_from_random_starts():
    b, shape, _ = best_tensors(60, 2.0, (-0.5, 1), 3, seed=SEED)  # one start in a few ends in a local minimum
    linear, planar = shape > 0.95, shape < -0.45
    assert (linear | planar).all() and 0.48 < linear.mean() < 0.65
    assert b[planar].min() > 1.9 and 0.7 < np.median(b[b < 1.6]) < 1.2


@given(st.integers(0, 10**6), st.sampled_from([0, 1, 3]), st.integers(13, 90))
def test_every_protocol_tried_is_within_the_budget(seed, times, volumes):
    budget = Budget(volumes, 6.0, 80 if times == 0 else 300, (1.0,) if times else (1.0, -0.5), (8, 25), (20, 50))
    space = ShellSpace(budget, 5, times)
    protocol = space.protocol(np.random.default_rng(seed).random(space.size))
    assert len(protocol) == volumes and protocol.is_b0.any() and protocol.bvals.max() <= 6000
    for shell in protocol.shells if times else ():
        strength = np.sqrt(1e9 * shell.b / (1e-3 * shell.big_delta - 1e-3 * shell.small_delta / 3))
        assert strength / (2.675e8 * 1e-3 * shell.small_delta) <= 0.3001 and 20 <= shell.big_delta <= 50
        assert shell.te >= shell.big_delta + shell.small_delta
    assert snr_at(protocol, 50, 70) == pytest.approx(50 * np.exp((80 - protocol.te[0]) / 70))


@pytest.mark.slow
def test_an_optimised_protocol_beats_a_poor_one_and_can_be_simulated(command, tmp_path, brief):
    (tmp_path / "poor.bval").write_text("0 " * 2 + "1200 1500 " * 19)
    np.savetxt(tmp_path / "poor.bvec", Protocol.named("hcp_1200").bvecs[18:58])
    budget = ("--optimise", "--volumes", 40, "--max-b", 3000, "--evaluations", 48, "--out", tmp_path / "out")
    scored = ("--model", "noddi", "--bval", tmp_path / "poor.bval", "--seed", SEED)
    status, printed, _ = command("design", *scored, *budget)
    rows = list(csv.DictReader((tmp_path / "out/scores.tsv").read_text().splitlines(), delimiter="\t"))
    poor, designed = (float(row["rmse"]) for row in rows if row["parameter"] == "ndi")
    assert status == 0 and "Cramér–Rao" in printed and (tmp_path / "out/scores.png").is_file()
    assert designed < 0.8 * poor
    protocol = read_protocol(Tables(bval=tmp_path / "out/protocol.bval"))
    assert all(unevenness(protocol.bvecs[shell.volumes])[0] < 0.01 for shell in protocol.shells)
    command("simulate", "--model", "noddi", "--bval", tmp_path / "out/protocol.bval", "--out", tmp_path / "scan")
    assert json.loads((tmp_path / "scan/run.json").read_text())["protocol"]["n_volumes"] == 40


def test_what_cannot_be_designed_is_refused(refused, tmp_path):
    design, budget = ("design", "--model"), ("--optimise", "--volumes", 60, "--out", tmp_path / "out")
    assert "nothing to do" in refused(*design, "noddi")
    assert "--max-b or --max-gradient" in refused(*design, "noddi", *budget)
    assert "Add --optimise" in refused(*design, "noddi", "--protocol", "demo", "--volumes", 60)
    assert "linear encoding only" in refused(*design, "sandi", *budget, "--max-b", 5000, "--shapes", 1, 0)
    assert "cannot reach" in refused(*design, "noddi", *budget, "--max-gradient", 0.08)
    assert "Scoring demo" in refused(*design, "sandi", "--protocol", "demo")
