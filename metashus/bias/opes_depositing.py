"""Compiled code for the end of a step of OPES: each walker adds a Gaussian to the density.

It takes the place of `metashus.bias.depositing`, and follows what PLUMED's OPES_METAD does.
"""

import math

from metashus import equations
from metashus.bias import opes_gaussians
from metashus.bias.program import Program, site_of, walker_count
from metashus.bias.table import BiasView, one_lane
from metashus.jit.lanes import any_of, inline, outline
from metashus.jit.memory import Row, Struct, lane, lane_count, nth, scratch


@inline
def _count_weight(method: Struct, bias: BiasView, site: Struct, cvs: int) -> None:
    """Add a walker's weight, exp(V_bias/kT), to the sums.

    Within the bounds, V_bias comes from the Gaussians. Beyond them it is what the walker felt.
    """
    own = bias.state.own
    if site.inside:
        site.log_theta = opes_gaussians.log_theta_at(method, bias, site.value, cvs)
    weight = math.exp(bias.model.a * site.log_theta)
    own.counter += 1.0
    own.sum_weights += weight
    own.sum_weights2 += weight * weight


@inline
def _deposit(method: Struct, bias: BiasView, site: Struct, cvs: int, listed: Row) -> None:
    """Add a walker's Gaussian. Its width shrinks with the sample size, by Silverman's rule.

    ``listed[0]`` counts the rows (step, centre, widths, height, ln weight) that follow it, for the
    KERNELS file. It is −1 when no list is kept.
    """
    model, state, own = bias.model, bias.state, bias.state.own
    samples = (1.0 + own.sum_weights) ** 2 / (1.0 + own.sum_weights2)
    samples = own.counter if method.explore else samples
    narrowing = (samples * (cvs + 2) / 4) ** (-1 / (cvs + 4))
    gaussian, log_weight = scratch(site, 7), model.a * site.log_theta
    gaussian[0] = 1.0 if method.explore else math.exp(log_weight)
    total_height = own.counter if method.explore else own.sum_weights
    state.log_step_size = math.log(gaussian[0] / total_height)
    for k in range(cvs):
        gaussian[1 + k] = opes_gaussians.wrapped(nth(model.axis0, k), site.value[k])
        gaussian[1 + cvs + k] = max(method.sigma[k] * narrowing, method.sigma_min[k])
        gaussian[0] *= method.sigma[k] / gaussian[1 + cvs + k]
    if listed[0] >= 0.0:
        entry = nth(listed, 1 + int(listed[0]) * (2 * cvs + 3))
        entry[0], entry[1 + 2 * cvs], entry[2 + 2 * cvs] = state.steps, gaussian[0], log_weight
        for j in range(1, 1 + 2 * cvs):
            entry[j] = gaussian[j]
        listed[0] += 1.0
    opes_gaussians.add_gaussian(method, bias, gaussian, cvs)
    state.deposits += 1.0


@outline
def _deposit_in_lane(
    program: Program, numbers: Struct, bias: BiasView, walkers: Struct, k: int, listed: Row
) -> None:
    """All walkers of lane `k` get their weights first, and then they all deposit."""
    method, model, cvs = numbers.method, bias.model, int(program.CVS)
    bias.state.steps_to_deposit = model.pace
    for w in range(walker_count(program, numbers)):
        _count_weight(method, bias, lane(site_of(program, walkers, w), k), cvs)
    for w in range(walker_count(program, numbers)):
        _deposit(method, bias, lane(site_of(program, walkers, w), k), cvs, listed)
    opes_gaussians.refresh_table(method, bias, cvs)
    site = lane(walkers.here.site, k)
    rise = opes_gaussians.log_theta_at(method, bias, site.value, cvs) - site.log_theta
    bias.state.height = equations.bias_of_log_theta(rise, model.a, model.kT) if site.inside else 0.0


@inline
def deposit_if_due(
    program: Program, numbers: Struct, bias: BiasView, walkers: Struct, listed: Row
) -> bool:
    """Deposit in each lane where that is due, also beyond the bounds. Return whether any was."""
    if not any_of(bias.state.steps_to_deposit <= 0.0):
        return False
    for k in range(lane_count(bias.state)):
        if lane(bias.state, k).steps_to_deposit <= 0.0:
            _deposit_in_lane(program, numbers, one_lane(bias, k), walkers, k, listed)
    return True
