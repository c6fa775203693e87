"""Well-tempered metadynamics against SHUS_α: how soon each leaves a deep well, for several α."""

import sys

import matplotlib.pyplot as plt

import metashus as ms

steps = float(sys.argv[1]) if sys.argv[1:] else 1e6

tempered = ms.WellTempered(bias_factor=5, height=0.05)
sim = ms.Simulation(
    ms.potentials.ThreeHole(),
    ms.CV("x", bounds=(-1.2, 1.2), bins=24),
    tempered,
    ms.integrators.Metropolis(step=0.1),
    beta=12,
    seed=1,
)
sims = {"well-tempered": sim}
sims |= ms.sweep(sim.replace(method=ms.SHUS()), alpha=[0.9, 0.8, 0.7, 0.6], a=[0.8, 1])
result = ms.compare(ms.match_first_deposits(sims), steps, replicas=16, until="x > 1")
print(result)

_, (top, bottom) = plt.subplots(2, 1, figsize=(6, 8), layout="constrained")
result.plot("exit_time", top, against="alpha")
result.plot("error", bottom, against="alpha")
plt.savefig("sweep.png")
