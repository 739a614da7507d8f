"""Slow, plain calculations that share no code with the simulators. The tests use them too."""

import numpy as np
from scipy.integrate import lebedev_rule, solve_ivp
from scipy.linalg import expm


def _exchange_rates(f, t_ex):
    return np.array([[1 - f, -f], [f - 1, f]]) / t_ex


def karger_short(b, xi, f, d_n, d_e, t_ex, t):
    """By the matrix exponential."""
    return (expm(-b * np.diag([d_n * xi**2, d_e]) - t * _exchange_rates(f, t_ex)) @ [f, 1 - f]).sum()


def karger_finite(b, xi, f, d_n, d_e, t_ex, small_delta, big_delta):
    """By integrating over the waveform."""
    peak, rates = b / (big_delta - small_delta / 3), _exchange_rates(f, t_ex)

    def slope(time, m):
        q = min(time / small_delta, 1, (big_delta + small_delta - time) / small_delta)
        return -(peak * q**2 * np.diag([d_n * xi**2, d_e]) + rates) @ m

    span = (0, big_delta + small_delta)
    return solve_ivp(slope, span, [f, 1 - f], rtol=1e-8, atol=1e-10, max_step=small_delta / 2).y[:, -1].sum()


def watson_mixture(axes, kappas, weights):
    """Points on the sphere [points, 3], and the ODF's mass at each."""
    points, area = lebedev_rule(131)
    lobes = area * np.exp(kappas[:, None] * ((axes @ points) ** 2 - 1))
    return points.T, weights @ (lobes / lobes.sum(1, keepdims=True))


def over_the_sphere(protocol, kernel, points, mass):
    """Σ mass · kernel(B:uu, b) over fibre directions u, for each volume."""
    btensors = protocol.btensors / 1000
    return mass @ kernel(np.einsum("pi,vij,pj->pv", points, btensors, points, optimize=True), protocol.b)
