"""A paragraph that says how a result was made, and its references."""

import torch

from sbi_dmri._version import __version__
from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.results.fitted import FittedScan
from sbi_dmri.simulators import unexplained
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.prior import Fractions

_REFERENCES = {
    "Coelho 2019": (
        "Diffusion MRI for well-posed and optimal white matter microstructure characterisation: beyond single "
        "diffusion encoding. PhD thesis, University of Leeds."
    ),
    "Jallais 2022": (
        "Enabling cortical cell-specific sensitivity on diffusion MRI microstructure measurements using "
        "likelihood-free inference. PhD thesis, Université Paris-Saclay."
    ),
    "Papamakarios and Murray 2016": (
        "Fast ε-free inference of simulation models with Bayesian conditional density estimation. NeurIPS 29."
    ),
    "Novikov et al. 2019": (
        "Quantifying brain microstructure with diffusion MRI: theory and parameter estimation. NMR Biomed 32, e3998."
    ),
    "Veraart et al. 2018": (
        "TE dependent Diffusion Imaging (TEdDI) distinguishes between compartmental T2 relaxation times. "
        "NeuroImage 182, 360–369."
    ),
    "Zhang et al. 2012": (
        "NODDI: practical in vivo neurite orientation dispersion and density imaging of the human brain. "
        "NeuroImage 61, 1000–1016."
    ),
    "Basser et al. 1994": "MR diffusion tensor spectroscopy and imaging. Biophys J 66, 259–267.",
    "Palombo et al. 2020": (
        "SANDI: a compartment-based model for non-invasive apparent soma and neurite imaging by diffusion MRI. "
        "NeuroImage 215, 116835."
    ),
    "Jelescu et al. 2022": (
        "Neurite Exchange Imaging (NEXI): a minimal model of diffusion in gray matter with inter-compartment water "
        "exchange. NeuroImage 256, 119277."
    ),
    "Olesen et al. 2022": (
        "Diffusion time dependence, power-law scaling, and exchange in gray matter. NeuroImage 251, 118976."
    ),
    "Scherrer et al. 2015": (
        "Characterizing brain tissue by assessment of the distribution of anisotropic microstructural environments "
        "in diffusion-compartment imaging (DIAMOND). Magn Reson Med, doi:10.1002/mrm.25912."
    ),
}
_MODELS = {
    "standard": "the Standard Model of white matter with free water (Novikov et al. 2019)",
    "standard_t2": "the Standard Model with free water and a T2 for each compartment (Veraart et al. 2018)",
    "noddida": "the Watson Standard Model, NODDIDA (Coelho 2019)",
    "noddi": "NODDI (Zhang et al. 2012)",
    "dti": "the diffusion tensor (Basser et al. 1994)",
    "sandi": "a model of somas, neurites and extra-cellular water (Palombo et al. 2020; Jallais 2022)",
    "sandi_radius": "SANDI (Palombo et al. 2020) with the soma's radius and diffusivity both free",
    "nexi": "NEXI (Jelescu et al. 2022)",
    "sandix": "SANDI with exchange (Olesen et al. 2022)",
    "diamond": "DIAMOND with up to three fascicles (Scherrer et al. 2015)",
    "diamond_m2": "DIAMOND with two compartments in each of up to three fascicles (Scherrer et al. 2015)",
    "multitensor": "a multi-tensor model with up to three fascicles (Scherrer et al. 2015)",
}
_SUMMARIES = {
    "invariants": "each shell's rotational invariants",
    "fascicles": "least-squares fits of 0 to 3 fascicles",
    "tensors": "least-squares fits of 0 to 3 tensors",
}
_NOISES = {"rician": "Rician", "ncchi": "non-central χ", "gaussian": "Gaussian"}
_MEASUREMENT_ERRORS = "The posterior was averaged over small errors of the measurement."
_DEPARTURES = (
    "The posterior was averaged over departures of tissue from the model, and over small errors of the measurement."
)
_UNEXPLAINED = (
    f"Of the simulated voxels, {unexplained.SHARE:.0%} had a residual that the model cannot explain, and their "
    "least-squares fit, often at a bound of the prior, counted as the truth."
)
_LEARNED = (
    "The maps were then made again under a prior learned from the scan: the posterior predictive distribution of each "
    "region or class of tissue, with heavy tails."
)
_REGIONS = (
    "The posterior of each region's mean was sampled by Markov chain Monte Carlo from the mean rotational invariants "
    "of its voxels, corrected for noise, allowing for differences between them."
)
_REPAIRS = {
    "run_gain": "the runs were brought to one scale",
    "echo_gain": "the echo times were brought to one noise level",
    "gain_step": "steps in gain between series were removed",
    "gain_field": "smooth fields of gain between series were removed",
    "drift": "signal drift was removed",
    "series_flipped": "the b-vectors of one series were turned to agree with the others",
    "dropout": "samples with signal dropout were set aside",
    "spikes": "single outlying samples were set aside",
    "wild_samples": "single outlying samples were set aside",
    "resampled": "the noise floor was estimated apart from the scatter",
    "sigma_map": "the noise map was corrected by the scan's residuals",
    "reference_above_zero": "the lowest shell served as the reference, at its true b-value",
}
_SCALES = {"linear": "", "log": " (log-uniform)", "cubic": " (uniform in its cube root)"}


def methods(fitted: FittedScan) -> tuple[str, list[str]]:
    """The paragraph, and the references that it cites."""
    model, record = fitted.model, fitted.record
    sigma = record["noise"]["sigma"] if fitted.posterior.noise.known else "marginalised over"
    sentences = [
        f"Posterior distributions of the parameters of {_MODELS.get(model.name, f'the model {model.name}')} were "
        f"estimated in each voxel with sbi-dmri {__version__}, by neural posterior estimation (Papamakarios and "
        "Murray 2016).",
        *_network(fitted.posterior),
        *model.notes(),
        *_preprocessing(fitted),
        f"Priors were uniform unless stated: {_priors(model)}. The noise level was {sigma}.",
        _coverage(fitted),
    ]
    if record.get("learned_prior"):
        sentences.append(_LEARNED)
    if fitted.regions and fitted.regions.check:
        sentences.append(_REGIONS)
    sentences.append(
        "Maps show posterior means. A test of the shells' means and scatter flagged "
        f"{100 * record['misfit']['share']:.1f}% of the fitted voxels as not explained by the model."
    )
    text = " ".join(sentences)
    return text, [f"{key}. {rest}" for key, rest in sorted(_REFERENCES.items()) if key in text]


def _network(posterior: Posterior) -> list[str]:
    model, summary = posterior.model, posterior.features.summary.name
    sentences = [
        f"The network was trained on {_training_data(posterior)}, for a free-water diffusivity of "
        f"{model.free_water:g} µm²/ms.",
        f"It read {_SUMMARIES.get(summary.removeprefix('quick_'), f'the summary statistics {summary}')}.",
    ]
    if model.has_departures:
        sentences.append(_DEPARTURES if model.departure_names else _MEASUREMENT_ERRORS)
        if posterior.serves_any_protocol:
            sentences.append(_UNEXPLAINED)
    return sentences


def _training_data(posterior: Posterior) -> str:
    if posterior.network.config.is_maf:
        return "noise-free closed forms of the summary statistics (Jallais 2022)"
    if posterior.serves_any_protocol:
        return "simulations of random protocols and kinds of noise"
    noise = posterior.noise
    snrs = f"SNRs of {noise.snr_min:g} to {noise.snr_max:g}"
    own = f"simulations of this protocol, with {_NOISES[noise.kind]} noise at {snrs}"
    return f"simulations of random protocols, and fine-tuned on {own}" if "start" in posterior.training else own


def _preprocessing(fitted: FittedScan) -> list[str]:
    sentences = []
    if repairs := dict.fromkeys(_REPAIRS[f.code] for f in fitted.findings if f.repaired and f.code in _REPAIRS):
        sentences.append(f"Before the fit, {'; '.join(repairs)}.")
    if any(f.code == "gradient_deviations" for f in fitted.findings):
        sentences.append("Gradient non-linearity was corrected in each voxel.")
    if fitted.record["denoised"]:
        sentences.append("The scan was denoised, and σ was that of the original.")
    return sentences


def _priors(model: Model) -> str:
    ranges = []
    for p in model.prior.parameters.values():
        if p.name != "n_fascicles":
            values = f"fixed at {p.low:.3g}" if p.is_fixed else f"{p.low:.3g}–{p.high:.4g}"
            ranges.append(f"{p.name} {values} {p.unit}".rstrip() + _SCALES[p.scale])
    clauses = [", ".join(ranges)]
    clauses += [f"{', '.join(block.names)} summed to 1" for block in model.prior.blocks if isinstance(block, Fractions)]
    if "p2" in model.draw(1, torch.Generator()):
        clauses.append("the fibre ODF was a random mixture of one to three Watson lobes")
    return "; ".join(clauses)


def _coverage(fitted: FittedScan) -> str:
    check = fitted.record["posterior_check"]
    rows = check["parameters"].values() if check else fitted.posterior.calibration
    covered = [round(100 * row["coverage_90"]) for row in rows]
    if not covered:
        return ""
    return f"On simulations of this protocol, 90% intervals held the truth in {min(covered)}–{max(covered)}% of voxels."
