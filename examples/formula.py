"""A potential and a CV as formulas, with the exact answer beside ours."""

import sys

import matplotlib.pyplot as plt

import metashus as ms

steps = float(sys.argv[1]) if sys.argv[1:] else 5e6

potential = ms.Potential("(x^2 - 1)^2 + 2*y^2 + tilt*x", coords=["x", "y"], params={"tilt": 0.2})
cv = ms.CV("x", bounds=(-1.6, 1.6), bins=64)
method = ms.WellTempered(bias_factor=10, height=0.05, pace=10, alpha=0.7)
kernel = ms.integrators.OverdampedLangevin(dt=2e-3)
run = ms.Simulation(potential, cv, method, kernel, kT=0.1, start=[-1, 0], seed=1).run(steps)

surface, exact = run.free_energy(), ms.exact_free_energy(potential, cv, kT=0.1)
print("F(right) - F(left):", surface.difference("x < 0", "x > 0"))
print("by quadrature:     ", exact.difference("x < 0", "x > 0"))
print(run.verdict())

ax = surface.plot(label="accelerated metadynamics")
exact.plot(ax, color="black", linestyle=":", label="exact").legend()
plt.savefig("formula.png")
