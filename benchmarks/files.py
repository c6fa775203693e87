"""What writing a run costs, and summing hills beside metadynminer."""

import contextlib
import io
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from timing import HILLS, STRATA, in_turns, one_walker, ratio, three_hole, timed

import metashus as ms

HEADER = """#! FIELDS time phi psi sigma_phi sigma_psi height biasf
#! SET multivariate false
#! SET kerneltype stretched-gaussian
#! SET min_phi -pi
#! SET max_phi pi
#! SET min_psi -pi
#! SET max_psi pi"""


def _metadynminer(path):
    import metadynminer

    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        metadynminer.Fes(
            metadynminer.Hills(str(path), periodic=[True, True]), resolution=256, original=False
        )


def output():
    with tempfile.TemporaryDirectory() as folder:
        for name, cv, pace in (("strata", STRATA, 1), ("a hill every 100 steps", HILLS, 100)):
            make = partial(three_hole, ms.WellTempered(bias_factor=5, height=0.1, pace=pace), cv)
            times = in_turns(
                one_walker(partial(make, output=folder, overwrite=True), 3e7), one_walker(make, 3e7)
            )
            yield ratio(f"Time with `output=` over without, {name}", *times, most=1.1)


def sums():
    with tempfile.TemporaryDirectory() as folder:
        rng, count, path = np.random.default_rng(0), 30_000, Path(folder) / "PERIODIC"
        widths, factors = np.full((count, 2), 0.3), np.full(count, 10)
        rows = [
            np.arange(1, count + 1),
            rng.uniform(-np.pi, np.pi, (count, 2)),
            widths,
            rng.uniform(0, 1, count),
            factors,
        ]
        np.savetxt(path, np.column_stack(rows), "%.9f", header=HEADER, comments="")
        times = in_turns(
            timed(partial(_metadynminer, path)),
            timed(partial(ms.sum_hills, path, bin=[256, 256])),
            rounds=3,
        )
        yield ratio(
            "30,000 hills on 256 × 256, read and summed, over metadynminer's fast mode",
            *times,
            1,
            "s",
            least=3,
        )
