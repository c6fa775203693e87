"""The time and the memory of ``run.states()`` on a million samples of 30 CVs.

python benchmarks/many_states.py

Each CV is an angle with three wells. In the first case one of them holds 97%, as in a folded
molecule. In the second all are equal, so that nearly every sample is a state of its own.
"""

import math
import resource
import sys
import time

import numpy as np

import metashus as ms
from metashus.estimators.analysis import Analysis
from metashus.record.samples import Samples

SAMPLES, CVS = 1_000_000, 30


def measure(shares):
    rng, columns = np.random.default_rng(1), {}
    for k in range(CVS):
        angles = rng.choice([-1.05, 1.05, math.pi], SAMPLES, p=shares) + rng.normal(
            0, 0.25, SAMPLES
        )
        columns[f"t{k}"] = (angles + math.pi) % (2 * math.pi) - math.pi
    domains = dict.fromkeys(columns, (-math.pi, math.pi))
    samples = Samples.of(columns, list(columns), domains=domains, log_weights=rng.random(SAMPLES))
    start = time.process_time()
    states = ms.Run(Analysis.of(samples)).states()
    repr(states)
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak / (1e9 if sys.platform == "darwin" else 1e6)
    print(f"{seconds:.1f} s, {gigabytes:.2f} GB with the samples. S1 has {states[0].population}.")


if __name__ == "__main__":
    measure([0.97, 0.02, 0.01])
    measure([1 / 3] * 3)
