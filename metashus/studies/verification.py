"""Shows numerically that well-tempered metadynamics, as it runs here, is discrete SHUS."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from metashus.base import checks
from metashus.base.progress import progress
from metashus.base.text import table
from metashus.bias.external import follow
from metashus.drivers.driver import engine_of
from metashus.integrators import Metropolis, OverdampedLangevin
from metashus.jit.streams import variates
from metashus.methods import SHUS, WellTempered
from metashus.results.run import Run
from metashus.studies import three_hole, transcription

_BETA, _FACTOR, _HEIGHT = 4.0, 5.0, 0.05
_PATH_STEPS, _LONG = 20_000, 10_000_000
_THETA_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Check:
    """A `figure`, which must be at most its `tolerance`, or above it for a `control`."""

    number: int
    name: str
    figure: float
    tolerance: float
    control: bool = False

    @property
    def passed(self) -> bool:
        """Whether the figure is where it must be. NaN never is."""
        return self.figure > self.tolerance if self.control else self.figure <= self.tolerance


@dataclass(frozen=True, repr=False)
class Verification:
    """The `checks` that `verify` made. It is true if all passed, and prints as a table."""

    checks: tuple[Check, ...]

    @property
    def passed(self) -> bool:
        """Whether every check passed."""
        return all(check.passed for check in self.checks)

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        rows = [
            [
                str(c.number),
                c.name,
                f"{c.figure:.2g}",
                f"{'>' if c.control else '<='} {c.tolerance:g}",
                "ok" if c.passed else "MISS",
            ]
            for c in self.checks
        ]
        missed = sum(not check.passed for check in self.checks)
        summary = (
            f"{missed} of {len(rows)} checks missed."
            if missed
            else f"All {len(rows)} checks passed."
        )
        return table(["", "check", "figure", "tolerance", ""], rows) + "\n" + summary


def _mapped(run: Run, s: transcription.Parameters, error: float = 0.0) -> np.ndarray:
    """Return ln θ̃ by the paper's mapping from V_bias, with its exponent off by `error`."""
    kT, delta_T = run.kT, (_FACTOR - 1) * run.kT
    return np.log(s.theta0) + run.bias * (1 + error) * (kT + delta_T) / (kT * delta_T)


def _path_by_path(seed: int) -> Iterator[Check]:
    """Checks 1 and 5."""
    noise, control = variates(seed, _PATH_STEPS, 2), []
    cases: list[tuple[str, WellTempered | SHUS, transcription.Parameters]] = []
    for alpha in (1.0, 0.8, 0.6):
        for schedule in ("matched", "paper"):
            method = WellTempered(
                bias_factor=_FACTOR, height=_HEIGHT, alpha=alpha, schedule=schedule
            )
            s = transcription.of_well_tempered(1 / _BETA, _FACTOR, _HEIGHT, alpha, schedule)
            label = f"alpha={alpha:g}, {schedule}"
            cases += [(f"WellTempered {label}", method, s)]
            cases += [(f"SHUS by to_shus, {label}", method.to_shus(1 / _BETA, 24), s)]
    plain = transcription.Parameters(0.8, 0.8, 1.0, 0.2**-4, 1 / 24, floor=0.01)
    cases.append(("SHUS a=0.8, alpha=0.8, floor=0.01", SHUS(0.8, 0.8, floor=0.01), plain))
    references, apart = {}, []
    for name, case, s in cases:
        if s not in references:
            references[s] = transcription.algorithm_1(s, _BETA, *noise)
        path, weights = references[s]
        run = three_hole.simulation(case, _BETA, seed=seed, stride=1).run(_PATH_STEPS)
        logs = [run.log_theta, *([_mapped(run, s)] if isinstance(case, WellTempered) else [])]
        yield Check(1, f"ln theta: {name}", np.abs(logs - np.log(weights)).max(), _THETA_TOLERANCE)
        apart.append(np.abs(run.positions - path).max())
        if isinstance(case, WellTempered):
            control.append(np.abs(_mapped(run, s, 0.01) - np.log(weights)).max())
    yield Check(1, f"positions over {_PATH_STEPS:,} steps, all cases", np.max(apart), 1e-12)
    yield Check(5, "ln theta with the exponent 1% off", np.min(control), _THETA_TOLERANCE, True)


def _on_hills(seed: int) -> Iterator[Check]:
    """Check 1 for Gaussian hills, where the two methods size their deposits by different code."""
    cv = replace(three_hole.STRATA, bins=None, sigma=0.1)
    for alpha in (1.0, 0.6):
        method = WellTempered(bias_factor=_FACTOR, height=_HEIGHT, alpha=alpha, pace=10)
        sim = three_hole.simulation(method, _BETA, cvs=cv, seed=seed)
        ours, theirs = (
            s.run(_PATH_STEPS) for s in (sim, sim.replace(method=method.to_shus(like=sim)))
        )
        gap = max(
            np.abs(ours.log_theta - theirs.log_theta).max(),
            np.abs(ours.positions - theirs.positions).max(),
        )
        yield Check(
            1, f"ln theta and positions: SHUS on hills, alpha={alpha:g}", gap, _THETA_TOLERANCE
        )


def _continuous_time() -> Iterator[Check]:
    """Check 2. The path rests in turn at 50 points, for a time of 1 at each."""
    rests, rate = 1.1 * np.sin(np.arange(50) ** 1.5), 0.5
    for alpha in (1.0, 0.8, 0.6):
        steps, gaps = np.array([16, 32, 64, 128]), []
        for per_rest in steps:
            method = WellTempered(bias_factor=_FACTOR, rate=rate, alpha=alpha, update="euler")
            sim = three_hole.simulation(method, _BETA, integrator=Metropolis(0.1, dt=1 / per_rest))
            path = np.repeat(rests, per_rest)
            log_theta = follow(engine_of(sim).model, path[:, None, None]).table_of("log_theta")
            s = transcription.of_well_tempered(
                1 / _BETA, _FACTOR, rate / per_rest, alpha, "matched"
            )
            weights = np.full(24, s.theta0)
            for x in path:
                transcription.update(weights, transcription.stratum(np.array([x])), s)
            gaps.append(np.abs(log_theta - np.log(weights / s.theta0)).max())
        order = -np.polyfit(np.log(steps), np.log(gaps), 1)[0]
        yield Check(
            2, f"|order in dt - 1|, alpha={alpha:g} (order {order:.3f})", abs(order - 1), 0.1
        )


def _limit(seed: int) -> Iterator[Check]:
    """Check 3, at β = 2, where one run mixes the two channels well."""
    cv, beta = replace(three_hole.STRATA, bins=48), 2.0
    limit = -(1 - 1 / _FACTOR) * three_hole.exact(beta, cv).values
    for kernel in (Metropolis(0.3), OverdampedLangevin(0.002)):
        method = WellTempered(bias_factor=_FACTOR, height=_HEIGHT)
        sim = three_hole.simulation(method, beta, cvs=cv, integrator=kernel, seed=seed)
        error = beta * np.std(sim.run(3 * _LONG).bias - limit)
        yield Check(3, f"RMS of V_bias + a F in kT, {type(kernel).__name__}", error, 0.08)


def _step_sizes(seed: int) -> Iterator[Check]:
    """Check 4."""
    for a, alpha, mu in (
        (1.0, 0.8, 1),
        (1.0, 0.6, 1),
        (0.8, 1.0, 0.2),
        (0.8, 0.8, 1),
        (0.6, 1.0, 1),
    ):
        run = three_hole.simulation(SHUS(a, alpha, mu), _BETA, seed=seed).run(_LONG)
        found, limit = mu * run.steps * run.step_size ** (1 / alpha), three_hole.PAPER_G[a]
        name = (
            f"mu n gamma^(1/alpha) = {found:.3f} for {limit:g}: a={a:g}, alpha={alpha:g}, mu={mu:g}"
        )
        yield Check(4, name, abs(found / limit - 1), 0.02)


def verify(seed: int = 1) -> Verification:
    """Check the production code against the paper, on the three-hole potential.

    1. Path by path, against a plain transcription of Algorithm 1 on the same random numbers.
       On hills, `WellTempered` against the `SHUS` of its ``to_shus``.
    2. Euler's update of V_bias approaches SHUS at first order in dt.
    3. V_bias tends to −ΔT/(T + ΔT)·F.
    4. n·γ_n^(1/α) tends to the paper's 𝔤(a) (Corollary 3.6).
    5. With the mapping's exponent off by 1%, check 1 fails.
    """
    seed, found = checks.count("seed", seed, 0), list[Check]()
    groups = (
        _path_by_path(seed),
        _on_hills(seed),
        _continuous_time(),
        _limit(seed),
        _step_sizes(seed),
    )
    with progress(len(groups), "group") as bar:
        for group in groups:
            found += [replace(check, figure=float(check.figure)) for check in group]
            bar.update(1)
    return Verification(tuple(sorted(found, key=lambda check: check.number)))
