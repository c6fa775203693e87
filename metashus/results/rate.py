"""`Rate`, the result of `metashus.rate`: the mean time of an exit with no bias, and its checks."""

from functools import cached_property
from pathlib import Path

import numpy as np

from metashus.base.errors import SettingError
from metashus.base.text import PathLike, write_csv
from metashus.estimators import kinetics
from metashus.estimators.estimate import Estimate
from metashus.estimators.rate_verdict import RateVerdict, judge_rate
from metashus.estimators.verdict import Verdict
from metashus.importers.exit_times import RescaledExits
from metashus.pictures.style import PICTURE_SUFFIXES, Axes, new_figure, save_figure
from metashus.pictures.survival import plot_survival


class Rate:
    """The exit times of biased replicas, rescaled to the time of the unbiased dynamics.

    Attributes
    ----------
    times
        Each replica's rescaled time, Σ dt·exp(V_bias/kT), in the unit of dt.
    steps
        The steps that each took, or None if the times are from another program.
    censored
        Which replicas had not exited by `max_steps`.
    """

    def __init__(
        self,
        exits: RescaledExits,
        steps: np.ndarray | None = None,
        exit_bias: np.ndarray | None = None,
        deposits: bool = True,
        unit: str = "",
    ) -> None:
        self.times, self.censored, self.steps = exits.times, exits.censored, steps
        self._exits, self._exit_bias, self._deposits, self._unit = exits, exit_bias, deposits, unit

    @property
    def mean_time(self) -> Estimate:
        """The mean time to exit with no bias: the sum of `times` over the number of exits."""
        return kinetics.mean_time(self.times, ~self.censored)

    @property
    def rate(self) -> Estimate:
        """1/`mean_time`."""
        mean = self.mean_time
        return Estimate(1 / mean.value, mean.error / mean.value / mean.value)

    @cached_property
    def p_value(self) -> float:
        """The p-value of the test that the `times` follow an exponential distribution."""
        return kinetics.p_value(self.times, ~self.censored)

    @cached_property
    def short_time(self) -> Estimate:
        """The mean time from the earliest exits alone, which fast hills disturb least."""
        return kinetics.short_time(self.times, ~self.censored)

    @property
    def acceleration(self) -> float:
        """The rescaled time over the time that was simulated, or NaN if that is not known."""
        return float(self.times.sum() / self._exits.simulated.sum())

    def verdict(self) -> Verdict:
        """Say whether the rate can be trusted, and if not, why and what to do."""
        exited = ~self.censored
        own = judge_rate(exited, self._exit_bias, self.p_value, self.short_time, self._deposits)
        return RateVerdict(self._exits.doubts + own.reasons, own.notes + self._exits.notes)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the share of the replicas that are left against time, and the laws that fit it."""
        mean, short = self.mean_time.value, self.short_time.value
        laws = {f"mean {mean:.3g}, p = {self.p_value:.2g}": mean, f"early exits {short:.3g}": short}
        return plot_survival(self.times, ~self.censored, laws, self._unit, ax)

    def save(self, path: PathLike) -> None:
        """Write the plot as ``.png``, ``.pdf`` or ``.svg``, or the replicas as a ``.csv`` table."""
        suffix = Path(path).suffix.lower()
        if suffix in PICTURE_SUFFIXES:
            figure, (ax,) = new_figure()
            self.plot(ax)
            save_figure(figure, path)
        elif suffix == ".csv":
            columns = {
                "steps": self.steps,
                "rescaled_time": self.times,
                "censored": 1 * self.censored,
            }
            known = {name: each.tolist() for name, each in columns.items() if each is not None}
            write_csv(path, list(known), zip(*known.values(), strict=True))
        else:
            raise SettingError(f"{path} must end in .csv, {', '.join(PICTURE_SUFFIXES)}.")

    def __str__(self) -> str:
        gain = f"; {self.acceleration:.3g} times as fast as with no bias"
        return (
            f"Mean time {f'{self.mean_time:.3g} {self._unit}'.strip()}, from "
            f"{np.sum(~self.censored)} exits of {len(self.times)}; p = {self.p_value:.2g}"
            f"{'' if np.isnan(self.acceleration) else gain}."
        )

    def __repr__(self) -> str:
        return f"<Rate of {len(self.times)} replicas: mean time {self.mean_time:.3g}>"
