"""A potential and a periodic CV as plain Python functions. Both are compiled for you."""

import sys

import numpy as np

import metashus as ms

steps = float(sys.argv[1]) if sys.argv[1:] else 5e6


def angle(x):
    return np.arctan2(x[1], x[0])


def ring(x, barrier):
    """A circular valley with three wells of different depths."""
    radius, phi = np.hypot(x[0], x[1]), angle(x)
    return 50 * (radius - 1) ** 2 + barrier / 2 * np.cos(3 * phi) + np.sin(phi)


sim = ms.Simulation(
    ms.Potential(ring, params={"barrier": 12}),
    ms.CV(angle, bounds=("-pi", "pi"), sigma=0.15, periodic=True),
    ms.WellTempered(bias_factor=10, height=0.5, pace=20),
    ms.integrators.Metropolis(step=0.15),
    kT=1,
    start=[-1, 0],
    seed=1,
)
run = sim.run(steps)
print(run.verdict())
run.free_energy().save("python_function.png")
