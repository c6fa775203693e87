"""The end of a step for OPES: each walker adds a kernel."""

import math

from metashus.bias import kernels
from metashus.bias.state import Bias, one_lane
from metashus.jit.lanes import any_of, inline, outline
from metashus.jit.memory import Row, Struct, lane, lane_count, nth, scratch
from metashus.loop.program import Program, walker_count


@inline
def _weigh(method: Struct, bias: Bias, site: Struct, cvs: int) -> None:
    """Count the weight, and leave its level in the site. Beyond the bounds it is as felt."""
    own = bias.state.own
    if site.inside:
        site.level = kernels.level_at(method, bias, site.value, cvs)
    weight = math.exp(bias.model.a * site.level)
    own.counter += 1.0
    own.sum_weights += weight
    own.sum_weights2 += weight * weight


@inline
def _deposit(method: Struct, bias: Bias, site: Struct, cvs: int, listed: Row) -> None:
    """Add a walker's kernel. `listed` counts rows of (step, centre, widths, height, ln weight)."""
    model, state, own = bias.model, bias.state, bias.state.own
    samples = (1.0 + own.sum_weights) ** 2 / (1.0 + own.sum_weights2)
    samples = own.counter if method.explore else samples
    narrowing = (samples * (cvs + 2) / 4) ** (-1 / (cvs + 4))
    kernel, log_weight = scratch(site, 7), model.a * site.level
    kernel[0] = 1.0 if method.explore else math.exp(log_weight)
    state.log_step = math.log(kernel[0] / (own.counter if method.explore else own.sum_weights))
    for k in range(cvs):
        kernel[1 + k] = kernels.wrapped(nth(model.axis0, k), site.value[k])
        kernel[1 + cvs + k] = max(method.sigma[k] * narrowing, method.sigma_min[k])
        kernel[0] *= method.sigma[k] / kernel[1 + cvs + k]
    if listed[0] >= 0.0:
        entry = nth(listed, 1 + int(listed[0]) * (2 * cvs + 3))
        entry[0], entry[1 + 2 * cvs], entry[2 + 2 * cvs] = state.steps, kernel[0], log_weight
        for j in range(1, 1 + 2 * cvs):
            entry[j] = kernel[j]
        listed[0] += 1.0
    kernels.add_kernel(method, bias, kernel, cvs)
    state.deposits += 1.0


@outline
def _settle_lane(
    program: Program, numbers: Struct, bias: Bias, walkers: Struct, k: int, listed: Row
) -> None:
    method, cvs = numbers.method, int(program.CVS)
    bias.state.wait = bias.model.pace
    for w in range(walker_count(program, numbers)):
        _weigh(method, bias, lane(program.walker(walkers, w).here.site, k), cvs)
    for w in range(walker_count(program, numbers)):
        _deposit(method, bias, lane(program.walker(walkers, w).here.site, k), cvs, listed)
    kernels.refresh_levels(method, bias, cvs)
    site = lane(walkers.here.site, k)
    rise = kernels.level_at(method, bias, site.value, cvs) - site.level
    bias.state.height = bias.model.scale * rise if site.inside else 0.0


@inline
def settle(program: Program, numbers: Struct, bias: Bias, walkers: Struct, listed: Row) -> bool:
    """`depositing.settle` for kernels. All walkers are weighed first, and none is out of bounds."""
    if not any_of(bias.state.wait <= 0.0):
        return False
    for k in range(lane_count(bias.state)):
        if lane(bias.state, k).wait <= 0.0:
            _settle_lane(program, numbers, one_lane(bias, k), walkers, k, listed)
    return True
