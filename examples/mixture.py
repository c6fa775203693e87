"""The posterior of a mixture of two Gaussians, whose labels switch only with a bias.

Swapping the two components leaves the posterior unchanged, so it has two modes of equal weight. A
plain chain stays in one. A bias on the difference of the two means takes the chain to both.
"""

import sys

import numpy as np
from matplotlib import pyplot

import metashus as ms

steps = float(sys.argv[1]) if sys.argv[1:] else 2e6
rng = np.random.default_rng(0)
data = np.concatenate([rng.normal(-1.5, 1, 20), rng.normal(1.5, 1, 40)])


def minus_log_posterior(x, data):
    """The components have unit variance. The priors are N(0, 3²) for a mean, and flat for w."""
    mu1, mu2, w = x
    total = (mu1**2 + mu2**2) / 18
    for y in data:
        total -= np.log(w * np.exp(-0.5 * (y - mu1) ** 2) + (1 - w) * np.exp(-0.5 * (y - mu2) ** 2))
    return total


posterior = ms.Potential(
    minus_log_posterior, ["mu1", "mu2", "w"], bounds={"w": (0, 1)}, params={"data": data}
)
gap = ms.CV("mu2 - mu1", bounds=(-4.5, 4.5), bins=45, name="gap")
kernel = ms.integrators.Metropolis(step=[0.25, 0.25, 0.08])
method = ms.SHUS(alpha=0.6, switch_at="auto")
sim = ms.Simulation(posterior, gap, method, kernel, kT=1, start=[-1, 1, 0.3], seed=1)
runs = {"Plain Metropolis": sim.replace(method=ms.Unbiased()).run(steps), "SHUS": sim.run(steps)}

figure, axes = pyplot.subplots(3, 1, figsize=(5.5, 7.5), layout="constrained")
for ax, (name, run) in zip(axes, runs.items(), strict=False):
    print(f"{name}: P(mu1 < mu2) = {run.mean('mu1 < mu2')}, and exactly 0.5")
    ax.plot(run.frame_steps[::20], run.values("gap")[::20], ".", markersize=2)
    ax.set(title=name, xlabel="step", ylabel="gap = μ₂ − μ₁", ylim=(-5, 5))
runs["SHUS"].free_energy().plot(axes[2])
axes[2].set_ylim(top=1.1 * axes[2].get_ylim()[1])  # This leaves room for the label at the top.
figure.savefig("mixture.png", dpi=120)
