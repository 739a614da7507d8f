"""Features of one size and one meaning on every protocol.

Under a convolution model, the harmonics of degree l of shell s are multiples of one vector, the ODF's:

    y_s = K_l(s) x + noise,   x_m = √(4π) p_lm,   |x|² = (2l + 1) p_l².

Protocols sample the smooth function K_l at different encodings, so the y_s cannot be a network's inputs. A bank of
the model's own kernels spans that function. For each of l = 0, 2 and 4:

1. The signed amplitude K_l(s)|x| is taken as a mixture Σ_k a_k A_ks of the bank's, with the prior a ~ N(0, I).
2. The bank's principal components U are fixed once, over many protocols. c = Uᵀa means the same on all of them.
3. The shells are combined into modes z_i, which are independent, with the variance λ_i + σ² (`_regression`).
4. Gaussian-process regression at the voxel's noise level σ gives, with the loadings L = cov(c, z),

    E[c_j | z] = Σ_i L_ji z_i / (λ_i + σ²),   var[c_j | z] = 1 − Σ_i L_ji² / (λ_i + σ²).

The features are these two, and facts on the noise and the protocol; `ProjectedFeatures` lists them.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_dmri._runtime.kernels import linear
from sbi_dmri.acquisition import harmonics
from sbi_dmri.acquisition.gaussian_process import principal_modes, signal_covariance
from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.simulators.compartments import Encoding
from sbi_dmri.simulators.model import FREE_WATER, Model
from sbi_dmri.simulators.models.standard import Standard
from sbi_dmri.simulators.noise import Noise
from sbi_dmri.simulators.odf import legendre_quadrature
from sbi_dmri.summaries.features import Features
from sbi_dmri.summaries.invariants import DEGREES, ShellInvariants, shapes
from sbi_dmri.summaries.pooling import ODF_POWER, is_sparse

# All of these are judgement, and stored posteriors depend on them.
BANK = 256  # kernels
HIGHEST_B = 16.0  # ms/µm² at a free-water diffusivity of 3; the principal components mean nothing far beyond 12
_FEWEST_DIRECTIONS = 6  # in the median shell of a sparse scheme
_ORDER = 8  # of the bank's moments; those above 4 only tell how much they leak into the others
_NODES = 12  # of their quadrature
_HIGHEST_FLOOR = 0.15  # of S₀, among the bank's noise floors
_MOST_COMPONENTS = (24, 12, 6)  # per degree
_SMALLEST_COMPONENT = 1e-4  # of S₀; one below this is lost in any noise
_MODES = (8, 5, 3)  # per degree: how many of a protocol's best-measured combinations of shells are described
_UNKNOWN_LEVEL = 0.005  # of S₀, to regularise with where σ is unknown

Basis = tuple[Tensor, ...]  # per degree, [bank, components]


def obstacle(model: Model) -> str | None:
    """Why these features cannot describe the model's protocol, if they cannot."""
    protocol = model.protocol
    if len(protocol.plain.echoes) > 1 or model.needs_te:
        return "it has several echo times"
    if is_sparse(protocol) and np.median([len(shell) for shell in protocol.shells]) < _FEWEST_DIRECTIONS:
        return "its directions do not lie on shells"
    if protocol.b.max() * model.free_water / FREE_WATER > HIGHEST_B:
        return f"it reaches b = {protocol.bvals.max():.0f} s/mm²"
    return None


def principal_components(models: Iterable[Model]) -> Basis:
    """U of each degree: the leading left singular vectors of K_l [bank, the shells of all `models`]."""
    banks = [_bank(model) for model in models]
    n_shells = sum(bank.shape[1] for bank in banks)
    basis = []
    for index, most in enumerate(_MOST_COMPONENTS):
        moments = np.concatenate([bank[..., index] for bank in banks], 1)
        vectors, values, _ = np.linalg.svd(moments, full_matrices=False)
        size = np.count_nonzero(values[:most] > _SMALLEST_COMPONENT * np.sqrt(n_shells))
        basis.append(torch.tensor(vectors[:, : max(size, 1)], dtype=torch.float32))
    return tuple(basis)


@dataclass(frozen=True)
class _Regression:
    """One degree, in the combinations of shells (modes) in which both signal and noise are independent.

    Attributes:
        fit: [modes · (2l + 1), volumes], scaled to the noise of one volume.
        power: each mode's variance without noise, λ [modes].
        loadings: L [components, modes].
        aliasing: the share of `power` that leaks in from higher degrees, [modes].
    """

    fit: Tensor
    power: Tensor
    loadings: Tensor
    aliasing: Tensor


class ProjectedFeatures(Features):
    """Named blocks of features. Their order is that of `layout`, on which every stored posterior depends.

    Signals and noise levels are shares of S₀, and σ is the noise that is left after any denoising. Before each
    logarithm of what can be zero, a small floor is applied.

        l0_surprise      ln Σ_i z_i²/(λ_i + σ²), which is large for a signal unlike the bank's
        l*_coordinates   E[c_j | z]
        l*_unexplained   ln var[c_j | z]
        l*_noise_share   ln σ²/(λ_i + σ²) of the strongest modes
        noise_level      ln of the scan's noise level, its relative error, and ln and √ of the noise floor
        odf_shape        whether l = 2 is prolate or oblate, and whether l = 4 is aligned with it
        protocol         1 if direction-averaged; ln δ, ln Δ; ln of the counts of b = 0 volumes, shells and volumes
        l*_sensitivity   ln Σ_i L_ji²
        l*_aliasing      ln of the share of λ_i that leaks in from higher degrees, for the strongest modes
        noise_kind       ln of the share of the noise that denoising leaves; 1 if σ is known

    Attributes:
        layout: each block's size, in order.
    """

    summary: ShellInvariants

    def __init__(self, model: Model, noise: Noise, basis: Basis) -> None:
        if cause := obstacle(model):
            raise InputError(f"A posterior for any protocol cannot read this one: {cause}. Train one for it.")
        protocol = model.protocol
        super().__init__(ShellInvariants(protocol, model.free_water, pooled=False), noise)
        self.basis = basis
        bank = _bank(model)
        self._degrees = [
            _regression(protocol, self.summary.fits, bank, index, part.double().numpy())
            for index, part in enumerate(basis)
        ]
        self._fit = torch.cat([degree.fit for degree in self._degrees])
        self.layout = _layout(basis)
        self.size = sum(self.layout.values())
        self._constants = {"protocol": _protocol_facts(model)}
        for order, degree in zip(DEGREES, self._degrees, strict=True):
            strongest = self.layout[f"l{order}_aliasing"]
            self._constants[f"l{order}_sensitivity"] = degree.loadings.square().sum(1).add(1e-8).log()
            self._constants[f"l{order}_aliasing"] = degree.aliasing[:strongest].add(1e-5).log()

    def on(self, model: Model) -> Features:
        return ProjectedFeatures(model, self.noise, self.basis)

    def __call__(self, signal: Tensor, sigma: Tensor | None) -> Tensor:
        blocks = self.blocks(signal, sigma)
        return torch.cat([blocks[name] for name in self.layout]).T

    def blocks(self, signal: Tensor, sigma: Tensor | None) -> dict[str, Tensor]:
        """Each block as [its size, voxels]: voxels along the last axis keep every operation contiguous."""
        noise = self.noise
        s0 = self.s0(signal)[:, 0]
        if sigma is not None and noise.known:
            level, error = (column[:, 0] for column in self.noise_level(sigma, s0[:, None]))
        else:
            level, error = torch.full_like(s0, _UNKNOWN_LEVEL), torch.zeros_like(s0)
        variance = (noise.scatter * level).square()
        fitted = linear(signal, self._fit.to(signal)).T.contiguous() / s0
        by_degree = fitted.split([len(degree.fit) for degree in self._degrees])
        blocks, odf_vectors = {}, {}
        for order, degree, z, modes in zip(DEGREES, self._degrees, by_degree, _MODES, strict=True):
            power = degree.power.to(signal)[:, None]
            loadings = degree.loadings.to(signal)
            precision = (power + variance).reciprocal()
            if order:
                z, odf_vectors[order] = _along_common_vector(z.unflatten(0, (len(power), -1)), power * precision)
            else:
                blocks["l0_surprise"] = (z.square() * precision).sum(0, keepdim=True).add(0.1).log()
            blocks[f"l{order}_coordinates"] = loadings @ (z * precision)
            blocks[f"l{order}_unexplained"] = (1 - loadings.square() @ precision).clamp_min(1e-6).log()
            blocks[f"l{order}_noise_share"] = (variance * precision[:modes]).log()
        floor = level * np.sqrt(noise.magnitude_coils or 0)
        blocks["noise_level"] = torch.stack([level.log(), error, (floor + 1e-3).log(), floor.sqrt()])
        blocks["odf_shape"] = torch.cat(shapes({order: vector.T for order, vector in odf_vectors.items()}), 1).T
        constants = self._constants | {"noise_kind": torch.tensor([np.log(noise.scatter), noise.known]).float()}
        return blocks | {name: values.to(signal)[:, None].expand(-1, len(s0)) for name, values in constants.items()}


def _protocol_facts(model: Model) -> Tensor:
    """The block `protocol`. Its δ and Δ are those of the shortest diffusion time, or 1 if the model ignores them."""
    protocol = model.protocol
    pulse = (1.0, 1.0)
    if model.needs_timing:
        shortest = np.argmin(np.where(protocol.is_b0, np.inf, protocol.diffusion_time))
        pulse = (np.asarray(protocol.small_delta)[shortest], np.asarray(protocol.big_delta)[shortest])
    counts = (protocol.is_b0.sum(), len(protocol.shells), len(protocol))
    return torch.tensor([protocol.bvecs is None, *np.log([*pulse, *counts])], dtype=torch.float32)


def _layout(basis: Basis) -> dict[str, int]:
    of_voxel = {"l0_surprise": 1}
    of_protocol = {"protocol": 6}
    for order, vectors, modes in zip(DEGREES, basis, _MODES, strict=True):
        components = vectors.shape[1]
        of_voxel[f"l{order}_coordinates"] = components
        of_voxel[f"l{order}_unexplained"] = components
        of_voxel[f"l{order}_noise_share"] = modes
        of_protocol[f"l{order}_sensitivity"] = components
        of_protocol[f"l{order}_aliasing"] = modes - 2
    return of_voxel | {"noise_level": 4, "odf_shape": 2} | of_protocol | {"noise_kind": 2}


def _along_common_vector(block: Tensor, trust: Tensor) -> tuple[Tensor, Tensor]:
    """Amplitudes [modes, n] and the ODF's unit vector [2l + 1, n], of which each mode of `block` is a multiple.

    One step of power iteration from the strongest mode: v ∝ Σ_i t_i (z_i·z_0) z_i, and the amplitudes are z_i·v.
    `block` is z [modes, 2l + 1, n], and `trust` is t_i = λ_i/(λ_i + σ²), [modes, n].
    """
    overlaps = (block * block[0]).sum(1)
    vector = ((overlaps * trust)[:, None] * block).sum(0)
    vector = vector * vector.square().sum(0).clamp_min(1e-30).rsqrt()
    return (block * vector).sum(1), vector


def _bank(model: Model) -> np.ndarray:
    """K_l [bank, b = 0 and then each shell, even l ≤ 8], scaled so that sums of products are means.

    K_l = ∫₀¹ √(K(ξ)² + η²) P_l(ξ) dξ / √BANK, for tissues spread evenly over the prior. Each has a noise floor
    η ∝ u³, with u uniform, so that the bank spans magnitude data too.
    """
    protocol = model.protocol
    # The default prior, so that a changed one reads the same features. Zeppelins span what has no plain kernel.
    has_kernel = type(model).signal is Model.signal
    source = type(model)(protocol, None, model.free_water) if has_kernel else Standard(protocol, None, model.free_water)
    size = len(source.prior.coordinates)
    points = torch.quasirandom.SobolEngine(size + 1).draw(BANK) + 0.5 / BANK
    tissue = source.prior.from_unit(points[:, :size])
    tissue |= source.derived(tissue)
    floor = _HIGHEST_FLOOR * points[:, size, None, None] ** 3

    shells = protocol.shells
    b = torch.tensor([protocol.b[protocol.is_b0].mean(), *(shell.b for shell in shells)]).float()[:, None]
    shape = torch.tensor([0, *(shell.bshape for shell in shells)])[:, None]
    pulses = tuple((shell.small_delta or 0.0, shell.big_delta or 0.0) for shell in (shells[0], *shells))
    xi, weights = (table.float() for table in legendre_quadrature(_NODES, _ORDER))
    encoding = Encoding(b, b * (shape * xi**2 + (1 - shape) / 3), pulses if source.needs_timing else None)
    kernel = source.kernel({name: values[:, None, None] for name, values in tissue.items()}, encoding)
    magnitude = (kernel.square() + floor.square()).sqrt().expand(-1, -1, len(xi))
    return (magnitude @ weights).double().numpy() / BANK**0.5


def _regression(
    protocol: Protocol, fits: list[np.ndarray], bank: np.ndarray, index: int, basis: np.ndarray
) -> _Regression:
    """The modes of degree l = DEGREES[index], from each shell's `fits` [coefficients, volumes] and U = `basis`.

    With w_s the factor that gives y_s the noise of one volume, and ε_s its `_leak`:

        A_ks = w_s √((2l + 1)⟨p_l²⟩) K_l(k, s),   AᵀA + diag(w²ε) = V diag(λ) Vᵀ,
        z_i = Σ_s V_si w_s y_s,   L = UᵀAV.

    Modes are by falling λ. Those that the protocol has too few shells for are zero.
    """
    degree = DEGREES[index]
    width = 2 * degree + 1
    columns, rows, leaks = [], [], []  # of each shell that has this degree; the bank's column 0 is b = 0
    if degree == 0:
        columns, rows, leaks = [0], [protocol.is_b0[None] / protocol.is_b0.sum()], [0.0]
    for column, (shell, fit) in enumerate(zip(protocol.shells, fits, strict=True), 1):
        if harmonics.n_coefficients(degree) <= len(fit):
            columns.append(column)
            rows.append(fit[harmonics.of_degree(degree)])
            leaks.append(_leak(protocol, shell.volumes, rows[-1], len(fit), bank[:, column]))

    n_modes = max(len(columns), _MODES[0]) if degree == 0 else _MODES[index] + 1
    fit = np.zeros((n_modes, width, len(protocol)))
    loadings = np.zeros((basis.shape[1], n_modes))
    power, aliasing = np.zeros((2, n_modes))
    if columns:
        whitening = 1 / np.sqrt(np.square(rows).sum((1, 2)) / width)
        kernels = bank[:, columns, index] * np.sqrt(width * ODF_POWER[index]) * whitening
        leaked = np.array(leaks) * whitening**2
        values, modes = principal_modes(kernels.T @ kernels + np.diag(leaked), n_modes)
        modes = modes * np.where(kernels.sum(0) @ modes < 0, -1, 1)  # prolate kernels come out positive
        measured = slice(len(values))
        fit[measured] = np.tensordot(modes.T * whitening, np.array(rows), 1)
        power[measured] = values.clip(1e-12)
        loadings[:, measured] = basis.T @ kernels @ modes
        aliasing[measured] = leaked @ modes**2 / power[measured]
    tables = (fit.reshape(-1, len(protocol)), power, loadings, aliasing)
    return _Regression(*(torch.tensor(table, dtype=torch.float32) for table in tables))


def _leak(protocol: Protocol, volumes: np.ndarray, rows: np.ndarray, fitted: int, moments: np.ndarray) -> float:
    """The variance that the degrees beyond a shell's `fitted` coefficients add to each of its `rows`.

    It is the mean of rᵀKr over the rows r [volumes], where K is the signal's covariance in those degrees alone.
    `moments` is the shell's K_l [bank, even l].
    """
    if protocol.bvecs is None:
        return 0.0
    is_missed = [harmonics.n_coefficients(degree) > fitted for degree in range(0, _ORDER + 1, 2)]
    covariance = signal_covariance(moments[None], protocol.bvecs[volumes], np.where(is_missed, ODF_POWER, 0))
    in_shell = rows[:, volumes]
    return max(float(np.mean(np.sum(in_shell @ covariance * in_shell, 1))), 0.0)
