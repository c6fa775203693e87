"""Compiled code for a parallel bias, which has one table V_k for each of the K CVs.

The walker feels V = −kT·ln((1/K)·Σ_k exp(−V_k/kT)), after Pfaendtner and Bonomi (2015). CV k gets
the *share* c_k = exp(−V_k/kT)/Σ_j exp(−V_j/kT) of the force of its own table.

The paper's algorithm carries over as follows. Add to the state a label k, which is uniform on the
CVs, and let the strata be the pairs of a label k and a bin of CV k. These are the cells of all the
tables, with one sum S. Under the bias V_k of that larger system, the coordinates alone feel V, and
the label is k with the probability c_k. So the label need not be drawn: each table gets the share
c_k of the increment G that the method asks for. With one CV, c₁ = 1 and nothing changes.

A site holds one small site for each table, which the code for one CV reads and deposits on.
"""

import math

from metashus.base.parallel_grid import MAX_CVS
from metashus.bias.depositing import increment_at
from metashus.bias.program import Program
from metashus.bias.table import BiasView
from metashus.jit.lanes import Mask, Real, inline, where
from metashus.jit.memory import Row, Struct, nth, scratch
from metashus.jit.vmath import exp, log, smaller


@inline
def table_of_cv(bias: BiasView, k: int) -> BiasView:
    """The table of CV `k`, as a bias on that CV alone. All tables share the sums and counters."""
    model = nth(bias.model.table0, k)
    return BiasView(model, bias.state, nth(bias.table, int(model.start)), bias.numbers)


@inline
def site_of_cv(site: Struct, k: int) -> Struct:
    """The walker's site on the table of CV `k`."""
    return nth(site.site0, k)


@inline
def locate_on_tables(program: Program, model: Struct, site: Struct, numbers: Row) -> None:
    """Find the walker's cell on each table. It is inside if it is within all the bounds."""
    site.inside = 1.0
    for k in range(program.TABLES):
        own = site_of_cv(site, k)
        own.value[0] = site.value[k]
        program.locate_on_table(nth(model.table0, k), own, numbers)
        site.value[k] = own.value[0]  # A value that is not among the labels has become NaN.
        site.inside *= own.inside


@inline
def read_tables(program: Program, bias: BiasView, site: Struct, forces: bool) -> None:
    """Read each table, and set the site's V and its slopes."""
    kT, lowest = bias.model.kT, math.inf
    for k in range(program.TABLES):
        program.read_table(program, table_of_cv(bias, k), site_of_cv(site, k), forces)
        lowest = smaller(site_of_cv(site, k).bias, lowest)
    terms, total = scratch(site, MAX_CVS), 0.0
    for k in range(program.TABLES):
        terms[k] = exp((lowest - site_of_cv(site, k).bias) * (1.0 / kT))
        total += terms[k]
    site.bias, inverse_total = lowest - kT * log(total / program.TABLES), 1.0 / total
    for k in range(program.TABLES if forces else 0):
        site.slope[k] = terms[k] * inverse_total * site_of_cv(site, k).slope[0]


@inline
def deposit_on_tables(
    program: Program, numbers: Struct, bias: BiasView, site: Struct, is_time: Mask, listed: Row
) -> tuple[Mask, Real, Real]:
    """`depositing.deposit_at` for a parallel bias. All increments are found before any is made."""
    state, log_increments = bias.state, scratch(site, MAX_CVS)
    log_step_size, memory = state.log_step_size, state.memory
    for k in range(program.TABLES):
        own = site_of_cv(site, k)
        log_share = (site.bias - own.bias) / bias.model.kT - math.log(program.TABLES)
        whole, log_step_size, memory = increment_at(program, numbers, table_of_cv(bias, k), own)
        log_increments[k] = whole + log_share
    height = made = 0.0
    for k in range(program.TABLES):
        own = site_of_cv(site, k)
        due = is_time & (own.inside > 0.0)
        program.deposit(table_of_cv(bias, k), own, log_increments[k], due, 1, listed)
        height, made = height + where(due, state.height, 0.0), where(due, 1.0, made)
    state.height = where(made > 0.0, height, state.height)
    return made > 0.0, log_step_size, memory
