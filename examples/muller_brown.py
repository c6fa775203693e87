"""Gaussian hills on two CVs: the Müller-Brown surface."""

import sys

import matplotlib.pyplot as plt

import metashus as ms

steps = float(sys.argv[1]) if sys.argv[1:] else 1e7

sim = ms.Simulation(
    ms.potentials.MullerBrown(),
    [ms.CV("x", bounds=(-1.5, 1.2), sigma=0.06), ms.CV("y", bounds=(-0.4, 2.0), sigma=0.06)],
    ms.WellTempered(bias_factor=10, height=5, pace=50),
    ms.integrators.Metropolis(step=0.12),
    kT=10,
    seed=1,
)
run = sim.run(steps)
print(run.verdict())
run.free_energy().plot(vmax=200)
plt.savefig("muller_brown.png")
