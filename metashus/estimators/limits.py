"""What the paper predicts for the end of a long run: the limit of the bias, and the law of γ_n.

The picture of a run's history draws these beside what the run did. θ⋆ is the true probability of
each cell, and the tables here are flat.
"""

import math

import numpy as np

from metashus import equations
from metashus.base.logs import log_normalised
from metashus.bias.setup import cells_per_deposit
from metashus.estimators.analysis import Analysis
from metashus.estimators.history import BiasHistory
from metashus.estimators.surface import Surface, require_kT
from metashus.record.context import has_users_method


def log_theta_limit(surface: Surface) -> np.ndarray:
    """Return ln θ⋆ from a free energy. It is −∞ where that is not known."""
    return log_normalised(surface.grid.log_sizes - surface.values.ravel() / require_kT(surface))[0]


def log_rho_of(history: BiasHistory, log_theta: np.ndarray) -> np.ndarray:
    """Return ln ρ(θ) for a normalised ln θ."""
    form, cells = history.form, history.grid.size
    if not form.has_rho:
        return np.asarray(equations.log_rho(log_theta, 0.0, form.a, form.log_floor))
    # A stored run does not hold the user's function, but its history holds many values of it.
    states = history.states
    known, log_sums = log_normalised(states[:, 2 : 2 + cells])
    values = states[:, 2 + cells :] / form.kT - log_sums[:, None]
    order = np.argsort(known, axis=None)
    return np.interp(log_theta, known.ravel()[order], values.ravel()[order], left=-np.inf)


def step_size_law(
    run: Analysis, history: BiasHistory, log_theta: np.ndarray, steps: np.ndarray
) -> np.ndarray | None:
    """Return the γ_n that is predicted at some `steps`, or None for a method that has no such law.

    For SHUS this is Corollary 3.6, with 𝔤 = Σ θ⋆/ρ(θ⋆). `log_theta` is ln θ⋆.
    """
    method, form = run.context.settings["method"], history.form
    alpha, mu = method.get("alpha", 1.0), method.get("mu", 1 - form.a)
    has_law = method["kind"] in ("well-tempered", "shus") and mu
    if not has_law or has_users_method(run.context.settings):
        return None
    known = np.isfinite(log_theta)
    ratios = np.exp(log_theta[known] - log_rho_of(history, log_theta[known]))
    g = np.sum(ratios[np.isfinite(ratios)]) / cells_per_deposit(form.grid, form.sigmas)
    deposits = steps * run.samples.walkers / method["pace"]
    if alpha == 1:
        return g / (mu * deposits)
    # γ itself follows from any step size before the switch, because γ_n = γ/g_α(S).
    states = history.states
    row = states[(states[:, 0] <= history.switch_at) & np.isfinite(states[:, 1])][-1:]
    if not len(row):
        return None
    log_sum = log_normalised(row[0, 2 : 2 + form.grid.size])[1] + form.log_theta_offset
    log_gamma = row[0, 1] + equations.log_g(float(log_sum), equations.exponent_p(alpha), mu)
    before = math.exp((1 - alpha) * log_gamma) * ((1 - alpha) * g / deposits) ** alpha
    return np.where(steps > history.switch_at, g / (mu * deposits), before)
