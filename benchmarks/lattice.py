"""A step of the 8 × 8 Ising model, beside a Wang-Landau loop that is written by hand for numba."""

import math

import numba
import numpy as np
from timing import in_turns, ratio, timed

import metashus as ms

STEPS, KT = 2_000_000, 100.0
#: No state has the energy ±124.
ENERGIES = [e for e in range(-128, 129, 4) if abs(e) != 124]


def energy(x):
    s, total = x.reshape(8, 8), 0.0
    for i in range(8):
        for j in range(8):
            total -= s[i, j] * (s[i - 1, j] + s[i, j - 1])
    return total


def flip(x, random):
    x[int(64 * random[0])] *= -1
    return 0.0


def _by_hand(energy):
    """The loop flips a spin in place, and flips it back if the move is rejected."""
    compiled = numba.njit(energy)

    @numba.njit
    def loop(steps):
        x, log_g = np.ones(64), np.zeros(65)
        now = compiled(x)
        for step in range(steps):
            site = int(64 * np.random.random())
            x[site] = -x[site]
            new = compiled(x)
            change = (new - now) / KT + log_g[int(new + 128) // 4] - log_g[int(now + 128) // 4]
            if math.log(np.random.random()) < -change:
                now = new
            else:
                x[site] = -x[site]
            log_g[int(now + 128) // 4] += 63 / (step + 63)
        return log_g

    return timed(lambda: loop(STEPS), STEPS)


def _ours(energy):
    cv, move = ms.CV(ms.cv.energy(), values=ENERGIES), ms.integrators.MetropolisHastings(flip)
    # The other loop keeps no frames, so this one keeps few.
    options = {"kT": KT, "start": np.ones(64), "seed": 1, "stride": 10_000}
    sim = ms.Simulation(ms.Potential(energy), cv, ms.WangLandau(), move, **options)
    return timed(lambda: sim.run(STEPS), STEPS)


def against_numba():
    times = in_turns(_ours(energy), _by_hand(energy))
    yield ratio("Time for an Ising step over a hand-written numba loop", *times, most=2)
