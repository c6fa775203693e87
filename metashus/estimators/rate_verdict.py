"""Decides whether a rate from biased exit times can be trusted, for `Rate.verdict`.

Rescaling the times gives the unbiased rate only if the bias is zero at the barrier. The checks
here look for signs that it was not, and for too few exits to tell.
"""

import math
from dataclasses import dataclass

import numpy as np

from metashus.base.grid import Grid
from metashus.estimators.estimate import Estimate
from metashus.estimators.verdict import Verdict

#: With fewer exits than the first number, the test for an exponential distribution would miss most
#: faults. With fewer than the second, it can still miss an error of a factor of 2.
_MIN_EXITS, _AMPLE_EXITS = 20, 50
#: Below this p-value the times are not accepted as exponential. It is the conventional level, at
#: which one correct set of exits in twenty fails by chance.
_SIGNIFICANCE = 0.05
#: The limit on |V_bias|/kT at and beyond the barrier. A bias V at the barrier changes the
#: rescaled time by about exp(V/kT), which is 28% at this limit.
_MAX_BIAS_AT_BARRIER = 0.25


@dataclass(frozen=True, repr=False)
class RateVerdict(Verdict):
    """The verdict on a rate. Its `reasons` say why the rate cannot be trusted, and what to do."""

    @property
    def headline(self) -> str:
        """The verdict in one sentence."""
        if self.converged:
            return "The rate is sound, as far as these exits can tell."
        return "Do not trust this rate."


def judge_static_bias(grid: Grid, bias: np.ndarray) -> Verdict:
    """Return what a static `bias`, in kT, shows by itself. Exit times cannot locate the barrier."""
    reasons, notes = [], []
    if bias.min() < -_MAX_BIAS_AT_BARRIER:
        place = grid.place(np.argwhere(bias == bias.min())[0])
        reasons.append(
            f"The bias is {bias.min():.2g} kT at {place}. A negative bias can lower the barrier, "
            "and rescaling does not undo that. Give a bias that only raises the starting basin."
        )
    raised = np.nonzero(bias > _MAX_BIAS_AT_BARRIER)
    if len(raised[0]):
        values = (axis.typical_values[cells] for axis, cells in zip(grid.axes, raised, strict=True))
        spans = (
            f"{n} from {x.min():.3g} to {x.max():.3g}"
            for n, x in zip(grid.names, values, strict=True)
        )
        notes.append(
            f"The bias is above {_MAX_BIAS_AT_BARRIER} kT for {', '.join(spans)}. Check that the "
            "barrier lies where it is lower, because the exits cannot show that. A bias V on the "
            "barrier makes the mean time about exp(V/kT) times too long."
        )
    return Verdict(tuple(reasons), tuple(notes))


def judge_rate(
    exited: np.ndarray,
    exit_bias: np.ndarray | None,
    p_value: float,
    short: Estimate,
    deposits: bool,
) -> RateVerdict:
    """Return the verdict on a set of exits.

    Parameters
    ----------
    exited, exit_bias
        For each replica: whether it exited, and V_bias/kT at its last position if that is known.
    p_value, short
        The chance of such exit times under an exponential law, and the mean time that fits the
        earliest exits. They come from `kinetics.p_value` and `kinetics.short_time`.
    deposits
        Whether the bias grew by hills. The advice is different for a static bias.
    """
    exits, reasons, notes = int(exited.sum()), [], []
    if exits < _MIN_EXITS:
        more = "more replicas" if exited.all() else "more replicas, or a larger max_steps"
        reasons.append(
            f"{exits} of {len(exited)} replicas exited, too few to test whether their times are "
            f"exponential. The test needs {_MIN_EXITS} exits. Use {more}."
        )
    elif not exited.all():
        notes.append(f"{len(exited) - exits} replicas had not exited. Their times count too.")
    if _MIN_EXITS <= exits < _AMPLE_EXITS:
        notes.append(f"With under {_AMPLE_EXITS} exits, the test can miss an error of a factor 2.")
    if p_value < _SIGNIFICANCE:
        cause = (
            "The hills came too fast, or the CVs miss a slow motion. Make pace ten times longer, "
            "or lower the height, and check that the mean time stays the same."
            if deposits
            else "The exit is not a single rare event, or the bias removes most of the barrier."
        )
        reasons.append(f"The times are not exponential (p = {p_value:.2g}). {cause}")
        if deposits and math.isfinite(short.value):
            notes.append(f"The earliest exits are disturbed least. Their fit gives {short:.3g}.")
    if exit_bias is None:
        notes.append("These times do not show whether the barrier was free of bias. Check that.")
    elif exits and (bias := float(np.abs(exit_bias[exited]).mean())) > _MAX_BIAS_AT_BARRIER:
        reasons.append(
            f"The bias is {bias:.2g} kT where the replicas exit, but it must be zero at and beyond "
            "the barrier. Put the CVs' bounds and the condition until= well past the barrier, and "
            + ("make pace longer." if deposits else "give a bias that is zero there.")
        )
    return RateVerdict(tuple(reasons), tuple(notes))
