"""Checks numerically that this package's well-tempered metadynamics is the paper's SHUS algorithm.

The public function `verify` runs five groups of checks on the three-hole potential, and returns a
table of the results. The main check compares the compiled code with `transcription`, an independent
and plain implementation of Algorithm 1 of the paper.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np

from metashus.base import checks
from metashus.base.errors import SettingError
from metashus.base.progress import Counter, Progress
from metashus.bias.external import follow
from metashus.drivers.driver import Driver, engine_of
from metashus.integrators import Metropolis, OverdampedLangevin
from metashus.jit.streams import variates
from metashus.methods import SHUS, WellTempered
from metashus.results.run import Run
from metashus.studies import three_hole, transcription
from metashus.studies.check_table import THETA_TOLERANCE, Check, Verification
from metashus.studies.own_verification import checks_of

#: The inverse temperature, the bias factor and the hill height of most checks.
_BETA, _FACTOR, _HEIGHT = 4.0, 5.0, 0.05
#: The steps of a run that is compared step by step, and of a run that must approach a limit.
_PATH_STEPS, _LONG_STEPS = 20_000, 10_000_000


def _log_theta_from_bias(run: Run, theta0: float, error: float = 0.0) -> np.ndarray:
    """Return ln θ̃ = ln θ̃₀ + V_bias·(T + ΔT)/(T·ΔT), the paper's mapping, with k_B = 1.

    `error` is a relative error that is put into the exponent on purpose, for check 5.
    """
    kT, delta_T = run.kT, (_FACTOR - 1) * run.kT
    return np.log(theta0) + run.bias * (1 + error) * (kT + delta_T) / (kT * delta_T)


def _path_by_path(seed: int) -> Iterator[Check]:
    """Checks 1 and 5: compare with Algorithm 1, which gets the same random numbers."""
    noise = variates(seed, _PATH_STEPS, 2)
    cases: list[tuple[str, WellTempered | SHUS, transcription.Parameters]] = []
    for alpha, schedule in product((1.0, 0.8, 0.6), ("matched", "paper")):
        method = WellTempered(bias_factor=_FACTOR, height=_HEIGHT, alpha=alpha, schedule=schedule)
        params = transcription.of_well_tempered(1 / _BETA, _FACTOR, _HEIGHT, alpha, schedule)
        label = f"alpha={alpha:g}, {schedule}"
        cases += [(f"WellTempered {label}", method, params)]
        cases += [(f"SHUS by to_shus, {label}", method.to_shus(1 / _BETA, 24), params)]
    params = transcription.Parameters(0.8, 0.8, 1.0, 0.2**-4, 1 / 24, floor=0.01)
    cases.append(("SHUS a=0.8, alpha=0.8, floor=0.01", SHUS(0.8, 0.8, floor=0.01), params))
    reference = cache(lambda params: transcription.algorithm_1(params, _BETA, *noise))
    path_gaps, control = [], []
    for name, case, params in cases:
        path, weights = reference(params)
        run = three_hole.simulation(case, _BETA, seed=seed, stride=1).run(_PATH_STEPS)
        logs, expected = [run.log_theta], np.log(weights)
        if isinstance(case, WellTempered):
            logs.append(_log_theta_from_bias(run, params.theta0))
            control.append(np.abs(_log_theta_from_bias(run, params.theta0, 0.01) - expected).max())
        yield Check(1, f"ln theta: {name}", np.abs(logs - expected).max(), THETA_TOLERANCE)
        path_gaps.append(np.abs(run.positions - path).max())
    yield Check(1, f"positions over {_PATH_STEPS:,} steps, all cases", np.max(path_gaps), 1e-12)
    yield Check(5, "ln theta with the exponent 1% off", np.min(control), THETA_TOLERANCE, True)


def _on_hills(seed: int) -> Iterator[Check]:
    """Check 1 with Gaussian hills: `WellTempered` and `SHUS` compute heights by different code."""
    cv = replace(three_hole.STRATA, bins=None, sigma=0.1)
    for alpha in (1.0, 0.6):
        method = WellTempered(bias_factor=_FACTOR, height=_HEIGHT, alpha=alpha, pace=10)
        sim = three_hole.simulation(method, _BETA, cvs=cv, seed=seed)
        shus = sim.replace(method=method.to_shus(like=sim)).run(_PATH_STEPS)
        tempered = sim.run(_PATH_STEPS)
        theta_gap = np.abs(tempered.log_theta - shus.log_theta).max()
        path_gap = np.abs(tempered.positions - shus.positions).max()
        name = f"ln theta and positions: SHUS on hills, alpha={alpha:g}"
        yield Check(1, name, max(theta_gap, path_gap), THETA_TOLERANCE)


def _continuous_time() -> Iterator[Check]:
    """Check 2: the difference between Euler's update and SHUS is proportional to dt.

    Both follow the same prescribed path, which stays at each of 50 points for a time of 1.
    """
    points, rate = 1.1 * np.sin(np.arange(50) ** 1.5), 0.5
    for alpha in (1.0, 0.8, 0.6):
        steps_per_point, gaps = np.array([16, 32, 64, 128]), []
        for steps in steps_per_point:
            method = WellTempered(bias_factor=_FACTOR, rate=rate, alpha=alpha, update="euler")
            sim = three_hole.simulation(method, _BETA, integrator=Metropolis(0.1, dt=1 / steps))
            path, height = np.repeat(points, steps), rate / steps
            log_theta = follow(engine_of(sim).model, path[:, None, None]).table_of("log_theta")
            params = transcription.of_well_tempered(1 / _BETA, _FACTOR, height, alpha, "matched")
            weights = np.full(24, params.theta0)
            for x in path:
                transcription.update(weights, transcription.stratum(np.array([x])), params)
            gaps.append(float(np.abs(log_theta - np.log(weights / params.theta0)).max()))
        order = -np.polyfit(np.log(steps_per_point), np.log(gaps), 1)[0]
        name = f"|order in dt - 1|, alpha={alpha:g} (order {order:.3f})"
        yield Check(2, name, abs(order - 1), 0.1)


def _bias_limit(seed: int) -> Iterator[Check]:
    """Check 3: V_bias tends to −a·F. At β = 2, one run samples both paths between the wells."""
    cv, beta = replace(three_hole.STRATA, bins=48), 2.0
    limit = -(1 - 1 / _FACTOR) * three_hole.exact(beta, cv).values
    for kernel in (Metropolis(0.3), OverdampedLangevin(0.002)):
        method = WellTempered(bias_factor=_FACTOR, height=_HEIGHT)
        sim = three_hole.simulation(method, beta, cvs=cv, integrator=kernel, seed=seed)
        error = beta * np.std(sim.run(3 * _LONG_STEPS).bias - limit)
        # The tolerance is empirical. It allows for the noise of one run of finite length.
        yield Check(3, f"RMS of V_bias + a F in kT, {type(kernel).__name__}", error, 0.08)


def _step_sizes(seed: int) -> Iterator[Check]:
    """Check 4: the step size γ_n of SHUS decreases as Corollary 3.6 of the paper predicts."""
    cases = [(1.0, 0.8, 1), (1.0, 0.6, 1), (0.8, 1.0, 0.2), (0.8, 0.8, 1), (0.6, 1.0, 1)]
    for a, alpha, mu in cases:
        run = three_hole.simulation(SHUS(a, alpha, mu), _BETA, seed=seed).run(_LONG_STEPS)
        found, limit = mu * run.steps * run.step_size ** (1 / alpha), three_hole.PAPER_G[a]
        label = f"a={a:g}, alpha={alpha:g}, mu={mu:g}"
        name = f"mu n gamma^(1/alpha) = {found:.3f} for {limit:g}: {label}"
        # The tolerance of 2% is empirical. It allows for the noise of one run of finite length.
        yield Check(4, name, abs(found / limit - 1), 0.02)


@checks.keywords
def verify(seed: int = 1, *, simulation: Driver | None = None) -> Verification:
    """Check the production code against the paper, on the three-hole potential.

    1. The positions and ln θ̃ agree with those of a plain transcription of Algorithm 1 that gets the
       same random numbers. With Gaussian hills, `WellTempered` agrees with its ``to_shus``.
    2. Euler's update of V_bias approaches SHUS at first order in dt.
    3. V_bias tends to −ΔT/(T + ΔT)·F.
    4. n·γ_n^(1/α) tends to the paper's 𝔤(a) (Corollary 3.6).
    5. Check 1 fails if the exponent of the mapping is wrong by 1%. So that check is sensitive.

    With a `simulation`, checks 1 and 5 are made on a short run of a copy of it with this `seed`.
    """
    if isinstance(seed, Driver):
        raise SettingError(
            "The first argument of verify is the seed. Write verify(simulation=sim)."
        )
    seed, found = checks.count("seed", seed, 0), list[Check]()
    if simulation is not None:
        return Verification(tuple(checks_of(simulation, seed)))
    groups = (
        _path_by_path(seed),
        _on_hills(seed),
        _continuous_time(),
        _bias_limit(seed),
        _step_sizes(seed),
    )
    with Progress(len(groups), Counter("group")) as bar:
        for group in groups:
            found += [replace(check, figure=float(check.figure)) for check in group]
            bar.update(1)
    return Verification(tuple(sorted(found, key=lambda check: check.number)))
