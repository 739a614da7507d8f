from dataclasses import replace

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel

from sbi_dmri import Protocol, load_scan, simulate
from sbi_dmri.design.bounds import cramer_rao
from sbi_dmri.findings import Finding
from sbi_dmri.report import readings
from sbi_dmri.report.next_shell import next_shell
from sbi_dmri.report.tissue import FLUID, GREY, TISSUE, WHITE, tissue_classes
from sbi_dmri.report.verdict import verdict
from sbi_dmri.scan.scan import Scan
from sbi_dmri.scan.signal import Signal
from sbi_dmri.simulators.catalogue import built_in
from sbi_dmri.simulators.phantom import anatomy
from sbi_dmri.studies.telling_shell import protocol_of_shells

TWO_SHELLS = Protocol.named("coelho_sde")


def classes(signal, protocol):
    count, s0 = len(signal), signal[:, protocol.is_b0].mean(1)
    scan = Scan(None, protocol, np.ones(count, bool), "", Signal(signal), np.ones(count, np.uint8), s0)
    return tissue_classes(scan, np.arange(count), 3.0)


@pytest.mark.parametrize(("name", "snr"), [("coelho_sde", 15), ("coelho_dde", 40), ("multi_delta", 40)])
def test_the_classes_are_the_phantoms(name, snr):
    phantom = simulate(Protocol.named(name), "standard", snr=snr, phantom=True, seed=3)
    sorted_as = classes(phantom.signal[phantom.mask], phantom.protocol)
    for shares, expected in zip(anatomy()[3].numpy().T, (WHITE, GREY, FLUID), strict=True):
        assert np.mean(sorted_as[shares > 0.9] == expected) > 0.8


def test_the_classes_of_a_real_slice_agree_with_dipys_tensor(shared):
    scan = load_scan(shared / "brain_slice_15_shells/dwi.nii.gz")
    signal, protocol = scan.signal[30:66, 30:66].reshape(-1, len(scan.protocol)), scan.protocol
    low = protocol.bvals <= 1000
    tensor = TensorModel(gradient_table(protocol.bvals[low], bvecs=protocol.bvecs[low])).fit(signal[:, low])
    expected = np.where(tensor.md > 1.65e-3, FLUID, np.where(tensor.fa > 0.25, WHITE, GREY))
    assert np.mean(classes(signal, protocol) == expected) > 0.9


def test_direction_averages_tell_only_fluid_from_tissue():
    protocol = Protocol([0, 1000, 2000], None)
    assert classes(np.exp(-np.outer([0.8, 3], protocol.b)), protocol).tolist() == [TISSUE, FLUID]


@pytest.fixture
def judge(brain):
    """The verdict, if the voxels `informed` had 2 bits and the others none, and those in `misfit` were misfits."""
    sorted_as = readings.classes_of(brain, np.arange(len(brain.misfit_scores)))

    def judge(informed, misfit=(), findings=(), **record):
        changes = {"information": 2.0 * np.isin(sorted_as, informed), "degenerate": np.zeros(len(sorted_as))}
        is_misfit = np.isin(sorted_as, misfit)
        fitted = replace(
            brain,
            statistics={name: maps | changes for name, maps in brain.statistics.items()},
            misfit_scores=2.0 * is_misfit,
            findings=list(findings),
            record=brain.record | {"misfit": {"share": is_misfit.mean()}} | record,
        )
        return verdict(fitted, readings.read(fitted))

    return judge


def test_a_model_is_judged_where_it_applies(judge, monkeypatch):
    good, bad = judge([WHITE]), judge([GREY, FLUID])
    assert (good.tone, good.steps) == ("good", []) and good.headline.startswith("In white matter, the data inform f,")
    assert (bad.tone, bad.headline) == ("bad", "In white matter, these maps show mainly the prior.")
    assert judge([WHITE], misfit=[WHITE]).headline == "Do not trust these maps."
    assert judge([WHITE], misfit=[GREY, FLUID]).tone == "care"
    monkeypatch.setitem(readings._MADE_FOR, "standard", GREY)
    assert judge([GREY]).tone == "good" and judge([WHITE]).tone == "bad"


def test_where_that_tissue_is_missing_the_verdict_says_so(judge, monkeypatch):
    monkeypatch.setattr(readings, "classes_of", lambda _, rows: np.full(len(rows), GREY))
    assert "made for white matter, which was hardly seen" in judge([WHITE]).detail


def test_a_parameter_that_a_warning_doubts_is_not_called_informed(judge):
    outcome = judge([WHITE], findings=[Finding("protocol_unsuited", "One shell.", {"parameters": ["D_a"]})])
    assert outcome.tone == "care" and "D_a" not in outcome.headline and "Take care with D_a." in outcome.detail


def test_one_bad_slice_is_named(brain):
    assert "slice" not in verdict(brain, readings.read(brain)).headline
    i, _, k = np.nonzero(brain.status == 1)
    spoilt = replace(brain, misfit_scores=np.where((k == 3) & (i < 7), 2, brain.misfit_scores))
    assert verdict(spoilt, readings.read(spoilt)).headline.startswith("Look at the slice k = 3,")


def test_the_next_steps_are_those_not_yet_taken(judge):
    assert all(part in " ".join(judge([]).steps) for part in ("--labels", "--learn-prior", " at b = ", "design"))
    assert "--learn-prior" not in " ".join(judge([], learned_prior=[{}]).steps)


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is:DeprecationWarning")  # torch's forward mode calls it
def test_the_gain_of_the_next_shell_agrees_with_the_bound_of_design():
    """That bound differentiates every volume's signal, and knows nothing of amplitudes."""
    tissue = {"f": 0.55, "D_a": 2.2, "D_e_par": 1.7, "D_e_perp": 0.6, "f_w": 0.1, "p2": 0.45}
    model, names = built_in("standard")(TWO_SHELLS), ["f", "D_a", "D_e_par", "D_e_perp"]
    shell = next_shell(model, tissue, 30, names)

    def spread(b, shape):
        rows = [[x, kind, np.nan, np.nan, np.nan, 30] for x, kind in ((1000, 1), (2000, 1), (b, shape))]
        bounds = cramer_rao(model.on(protocol_of_shells(np.array(rows))), 30, 24, 0, with_prior=True)
        return np.mean([np.log(bounds[name]) for name in names])

    assert spread(shell.b, shell.bshape) < min(spread(500, 1), spread(2000, 1)) - 0.05
    assert next_shell(model, tissue, None, names) is None


@pytest.mark.parametrize(("name", "protocol"), [("nexi", "hcp_mgh"), ("sandi", "hcp_1200"), ("noddi", "coelho_sde")])
def test_other_models_get_a_shell_that_they_can_use(name, protocol):
    model = built_in(name)(Protocol.named(protocol))
    truth = simulate(model.protocol, name, 50).truth
    tissue = {p.name: float(np.median(truth[p.name])) for p in model.reported}
    shell = next_shell(model, tissue, 40, list(tissue))
    assert 0 < min(shell.widths.values()) < 1 and max(shell.widths.values()) <= 1 + 1e-6
    assert not model.needs_timing or (shell.bshape == 1 and shell.big_delta)
