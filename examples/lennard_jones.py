"""The isomers of seven Lennard-Jones atoms in a plane, told apart by two moments."""

import sys

import matplotlib.pyplot as plt

import metashus as ms

steps = float(sys.argv[1]) if sys.argv[1:] else 8e6

second, third = (ms.cv.coordination_moment(order, r0=1.5, n=8) for order in (2, 3))
sim = ms.Simulation(
    ms.potentials.LennardJones(n=7, dimensions=2),
    [
        ms.CV(second, bounds=(0.2, 1.2), sigma=0.015, name="mu2"),
        ms.CV(third, bounds=(-0.5, 1.5), sigma=0.025, name="mu3"),
    ],
    ms.WellTempered(bias_factor=4, height=0.05, pace=200),
    ms.integrators.Langevin(dt=0.005, friction=1),
    kT=0.15,
    seed=1,
)
run = sim.run(steps)
print(run.verdict())
run.export("lennard_jones.xtc", stride=20)
run.free_energy().plot(vmax=1.5)
plt.savefig("lennard_jones.png")
