"""The 8 × 8 Ising model below its critical temperature, with a spin flip as the move."""

import sys

import numpy as np

import metashus as ms


def energy(x):
    s, total = x.reshape(8, 8), 0.0
    for i in range(8):
        for j in range(8):
            total -= s[i, j] * (s[i - 1, j] + s[i, j - 1])
    return total


def flip(x, random):
    x[int(64 * random[0])] *= -1
    return 0.0  # The move is symmetric.


magnetisation = ms.CV(lambda x: x.sum(), values=range(-64, 65, 2), name="M")
model, move = ms.Potential(energy), ms.integrators.MetropolisHastings(flip)
sim = ms.Simulation(model, magnetisation, ms.SHUS(), move, kT=2.1, start=np.ones(64), seed=1)
run = sim.run(float(sys.argv[1]) if sys.argv[1:] else 2e7)
print(run.verdict(), f"\nMean energy: {run.mean(ms.cv.energy())}")
run.free_energy().save("ising.png")
