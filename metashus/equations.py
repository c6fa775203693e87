"""The equations of the paper by Fort, Jourdain, Lelièvre and Stoltz, one function each.

The compiled loop and the Python code both call these functions. The numbers in brackets are those
of the paper's equations. Its quantities have these names throughout the package:

================== ================================================================================
``log_theta``      ln θ̃(i), the unnormalised weight of stratum i
``log_sum``        ln S, where S = Σ θ̃(i). The normalised weight is θ(i) = θ̃(i)/S.
``log_biased_sum`` ln Σ θ̃(i)·exp(−V_bias(i)/kT)
``log_step_size``  ln γ_n
``log_increment``  ln G, where one update multiplies θ̃(i) by 1 + G
``a``, ``floor``   The function ρ(t) = max(t, floor)^a. The walker samples π/ρ(θ).
``p``              α/(1 − α) for α < 1, and 0 for α = 1
``mu``             μ. For well-tempered metadynamics it is 1 − a = T/(T + ΔT).
================== ================================================================================

They are logarithms because θ̃ and S soon grow past the largest floating-point number. V_bias and kT
are energies in the same unit, and the other quantities have no unit. An argument of type `Real` is
a number or a NumPy array, and in compiled code it is one number for each SIMD lane.
"""

import math

import numpy as np

from metashus.jit.lanes import Real, inline
from metashus.jit.vmath import larger, log1p_of_both, log_softplus


def exponent_a(bias_factor: float) -> float:
    """a = ΔT/(T + ΔT), for the bias factor (T + ΔT)/T (4.7). The bias tends to −a·F."""
    return 1 - 1 / bias_factor


def exponent_p(alpha: float) -> float:
    """p = α/(1 − α), the exponent in g_α (2.1). For α = 1, g_α has another form, and p is 0."""
    return alpha / (1 - alpha) if alpha < 1 else 0.0


def log_theta_of_bias(bias: Real, a: float, kT: float) -> Real:
    """The mapping from V_bias to θ̃ = exp(V_bias·(T + ΔT)/(T·ΔT)) = exp(V_bias/(a·kT)) (4.5)."""
    return bias / (a * kT)


@inline
def bias_of_log_theta(log_theta: Real, a: float, kT: float) -> Real:
    """The inverse mapping, V_bias = a·kT·ln θ̃. It also maps a change of ln θ̃ to one of V_bias."""
    return a * kT * log_theta


@inline
def floored(log_theta: Real, log_sum: Real, log_floor: float) -> Real:
    """ln θ̃, raised to where θ is at least the floor of ρ. The walker feels the bias of this."""
    return larger(log_sum + log_floor, log_theta) if log_floor > -math.inf else log_theta


@inline
def log_rho(log_theta: Real, log_sum: Real, a: float, log_floor: float) -> Real:
    """ln ρ(θ), for ρ(t) = max(t, floor)^a (Section 3.1)."""
    return a * (floored(log_theta, log_sum, log_floor) - log_sum)


@inline
def bias_of_log_rho(log_rho: Real, log_sum: Real, kT: float) -> Real:
    """V_bias = kT·ln(ρ(θ)·S) for any ρ, which makes the walker sample π/ρ(θ) (1.5).

    The factor S is the same on all strata. With it, ρ(t) = t gives V_bias = kT·ln θ̃.
    """
    return kT * (log_rho + log_sum)


@inline
def log_g(log_sum: Real, p: float, mu: float) -> Real:
    """ln g_α(S), where g_α(S) is ln(1 + S)^p for α < 1, and S^μ for α = 1 (2.1)."""
    return p * log_softplus(log_sum) if p > 0.0 else mu * log_sum


@inline
def log_f(log_sum: Real, p: float, mu: float) -> Real:
    """ln f_α(S), where f_α(S) = S^μ/g_α(S) multiplies the deposits of metadynamics (4.8)."""
    return mu * log_sum - log_g(log_sum, p, mu)


def log_sum_at_lowest_f(p: float, mu: float) -> float:
    """The ln S at which f_α has its minimum. This is exact where 1 + S is close to S."""
    return p / mu


def default_log_gamma(alpha: float) -> float:
    """ln γ(α), where γ(α) is (1 − α)^(−p) for α < 1, and 1 for α = 1 (5.2)."""
    return -exponent_p(alpha) * math.log(1 - alpha) if alpha < 1 else 0.0


@inline
def log_step_size(log_gamma: Real, log_sum: Real, p: float, mu: float) -> Real:
    """ln γ_{n+1}, where γ_{n+1} = γ/g_α(S_n) is the step size of SHUS (2.7)."""
    return log_gamma - log_g(log_sum, p, mu)


@inline
def log_rho_over_theta(log_theta: Real, log_sum: Real, a: float, log_floor: float) -> Real:
    """ln(ρ(θ)/θ). SHUS and Wang-Landau have the increment G = γ_{n+1}·ρ(θ)/θ (2.5)."""
    return log_rho(log_theta, log_sum, a, log_floor) - (log_theta - log_sum)


@inline
def tempered(log_size: Real, log_theta: Real, mu: float) -> Real:
    """ln(size·exp(−V_bias/ΔT)), a tempered deposit (4.1). By the mapping, V_bias/ΔT is μ·ln θ̃."""
    return log_size - mu * log_theta


@inline
def update(increment: Real, theta: Real) -> tuple[Real, Real]:
    """The update θ̃(i) ← θ̃(i)·(1 + G) of the walker's stratum i, (2.3) and (2.5).

    `increment` is G, and `theta` is θ(i). Returns by how much ln θ̃(i) rises, and by how much ln S
    rises (2.9).
    """
    return log1p_of_both(increment, theta * increment)


@inline
def bias_offset(log_sum: Real, log_biased_sum: Real, kT: float) -> Real:
    """c(t) = kT·ln(Σ θ̃ / Σ θ̃·exp(−V_bias/kT)), as in Tiwary and Parrinello (2015)."""
    return kT * (log_sum - log_biased_sum)


@inline
def log_weight(bias: Real, offset: Real, kT: float) -> Real:
    """ln of a sample's importance weight, ρ(θ(i))·Σ θ(j)/ρ(θ(j)) (Theorem 3.1 iii).

    With the `bias` that the sample was drawn under and the `offset` c(t), that weight is
    exp((V_bias − c)/kT).
    """
    return (bias - offset) / kT


def effective_sample_size(weights: np.ndarray) -> float:
    """ESS = (Σ w)²/Σ w² (5.11)."""
    return float(weights.sum() ** 2 / np.sum(weights**2))
