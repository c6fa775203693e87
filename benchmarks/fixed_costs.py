"""What a deposit, a revision, a call of `run` and a compilation cost, beside the steps of a run."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from cases import dipeptide, wolfe_quapp
from scaling import FIRST_STEP, process_time
from timing import in_turns, ratio, timed

import metashus as ms

MICRO = (1e6, "µs")


@dataclass(frozen=True)
class EmptyRevisions(ms.Method):
    """A user's method whose revisions do no work of their own."""

    interval: int

    def start(self, state):
        state.interval = self.interval

    def revise(self, state, visits):
        pass


def in_steps(name, timer, steps, intervals):
    """Return the time of an event over that of a step, from runs with two intervals between events.

    ``timer(interval)`` measures the seconds for a number of `steps`.
    """
    often, seldom = in_turns(*map(timer, intervals))
    many, few = steps / np.array(intervals)
    event = (often - seldom) / (many - few)
    return ratio(name, event, (seldom - few * event) / steps, *MICRO)


def deposits_on_openmm(pace, steps):
    method = ms.WellTempered(bias_factor=10, height=1.2, pace=pace)
    return timed(partial(dipeptide().replace(method=method).run, steps))


def calls_on_openmm(length, steps):
    sim = dipeptide().replace()
    return timed(lambda: [sim.run(length) for _ in range(steps // length)])


def revisions(interval, steps):
    return timed(lambda: wolfe_quapp().replace(method=EmptyRevisions(interval)).run(steps))


def opes_on_three_cvs(pace, steps):
    potential = ms.Potential("3*(x^2 - 1)^2 + y^2 + z^2")
    cvs = [ms.CV(name, (-2.5, 2.5), sigma=0.3) for name in "xyz"]
    parts = potential, cvs, ms.OPES(10, pace), ms.integrators.Langevin(0.005, 10)
    return timed(lambda: ms.Simulation(*parts, kT=1, start=[-1, 0, 0], seed=1).run(steps))


def events():
    for name, timer, steps, intervals in (
        ("A hill on OpenMM / a step of alanine dipeptide", deposits_on_openmm, 10_000, (20, 1000)),
        ("A call of `run` on OpenMM / a step of it", calls_on_openmm, 10_000, (500, 10_000)),
        ("A revision that does no work / a step of a model", revisions, 10**6, (500, 100_000)),
        ("A deposit of OPES on three CVs / a step", opes_on_three_cvs, 10**6, (2000, 100_000)),
    ):
        yield in_steps(name, partial(timer, steps=steps), steps, intervals)


def compilation():
    """Each process starts with an empty cache, and takes one step."""
    terms = (f"sin({k}.5*x + y)*exp(-(x - 0.{k})^2 - y^2)" for k in range(225))
    formula = " + ".join(terms)
    long = FIRST_STEP.replace("ms.potentials.ThreeHole()", f"ms.Potential({formula!r})")
    times = in_turns(*(partial(process_time, code) for code in (long, FIRST_STEP)), rounds=1)
    name = f"The first step with a formula of {len(formula):,} characters / with a short one"
    yield ratio(name, *times, 1, "s")
