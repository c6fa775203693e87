"""Timing in turns, so that a slow spell of the machine falls on all contenders."""

import time
from dataclasses import dataclass

import numpy as np

import metashus as ms

ROUNDS = 7
STRATA = ms.CV("x", (-1.2, 1.2), bins=24)
HILLS = ms.CV("x", (-1.2, 1.2), sigma=0.1)
METROPOLIS = ms.integrators.Metropolis(0.1)


@dataclass
class Row:
    """A result, with the least or the most that it should be."""

    name: str
    value: float
    detail: str = ""
    least: float | None = None
    most: float | None = None

    @property
    def met(self):
        return (self.least or 0) <= self.value <= (self.most or np.inf)

    def __str__(self):
        target = f"≥ {self.least:g}" if self.least else f"≤ {self.most:g}" if self.most else ""
        target += "" if self.met else " MISSED"
        return f"| {self.name} | {self.value:.2f}× | {target} | {self.detail} |"


def three_hole(method, cv=STRATA, kernel=METROPOLIS, beta=4, potential=None, **options):
    potential = potential or ms.potentials.ThreeHole()
    return ms.Simulation(potential, cv, method, kernel, beta=beta, start=[-1, 0], seed=1, **options)


def timed(call, steps=1):
    """Return a function that gives the seconds per step of `call`."""

    def measure():
        started = time.perf_counter()
        call()
        return (time.perf_counter() - started) / steps

    return measure


def one_walker(make, steps):
    """Time the whole of a new simulation's run, its set-up included."""
    return timed(lambda: make().run(steps), steps)


def in_turns(*measures, rounds=ROUNDS):
    """Return the times, shape (measures, rounds), after a round that warms the caches."""
    return np.array([[measure() for measure in measures] for _ in range(rounds + 1)][1:]).T


def ratio(name, above, below, scale=1e9, unit="ns a step", **target):
    """Return the median over the rounds of above/below."""
    detail = (
        " / ".join(f"{float(f'{np.median(t) * scale:.3g}'):g}" for t in (above, below)) + f" {unit}"
    )
    return Row(name, float(np.median(above / below)), detail, **target)
