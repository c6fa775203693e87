"""The checks of `verify` on a user's own simulation.

A short run of a copy of it is compared with `transcription`, the plain Algorithm 1. With any
kernel, the transcription follows the strata that the walkers visited, and must arrive at the same
θ̃ and the same bias. With `Metropolis` it also makes the moves itself, from the same random
numbers.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from metashus.base.errors import SettingError, suppressed_warnings
from metashus.drivers.builtin_engine import BuiltinEngine
from metashus.drivers.driver import Driver, engine_of
from metashus.fields.field import Evaluator, Field
from metashus.fields.symbolic import FormulaField
from metashus.integrators import Metropolis
from metashus.integrators.integrator import per_coordinate
from metashus.jit.streams import variates
from metashus.methods import SHUS, WangLandau, WellTempered
from metashus.results.run import Run
from metashus.studies import transcription
from metashus.studies.check_table import THETA_TOLERANCE, Check
from metashus.studies.transcription import Parameters

#: The run has this many steps in all, or more if it needs them for this many deposits.
_STEPS, _DEPOSITS = 5000, 20
#: The tolerance of the bias in kT. It depends on the sum S, which is kept to fewer digits than θ̃.
_BIAS_TOLERANCE = 1e-8


def _checkable_copy(sim: Driver, seed: int) -> tuple[Driver, str]:
    """Return a copy that keeps every frame and follows the paper, and words for its changes."""
    method, changes = sim.method, dict[str, object]()
    if not isinstance(method, WellTempered | SHUS | WangLandau) or vars(method).get("flatness"):
        raise SettingError(
            f"This {type(method).__name__} is not one of the paper's algorithms, so there is "
            "nothing to compare it with. Verify the same simulation with WellTempered, SHUS, or "
            "WangLandau without flatness."
        )
    if vars(method).get("bias_factor") == math.inf:
        raise SettingError("With bias_factor=inf the method is not SHUS. Give a finite one.")
    if vars(method).get("update") == "euler":
        changes["update"] = "shus"
    if vars(method).get("switch_at") is not None:
        changes["switch_at"] = None
    words = "".join(f", with {name}={value}" for name, value in changes.items())
    if engine_of(sim).model.initial_bias is not None:
        words += ", with no initial_bias"
    with suppressed_warnings():  # The user saw them when the simulation was made.
        method = method._with_settings(changes)
        return sim.replace(method=method, seed=seed, stride=1, initial_bias=None), words


def _parameters(sim: Driver) -> Parameters:
    """Return the paper's parameters, from the method's settings and the paper's defaults."""
    model, method = engine_of(sim).model, sim.method
    strata, rho = model.grid.size, model.rho
    if isinstance(method, WellTempered):
        height = method.height or method.rate * model.setup.dt * method.pace
        factor = method._bias_factor(model.setup.thermostat)
        return transcription.of_well_tempered(
            sim.kT, factor, height, method.alpha, method.schedule, strata
        )
    assert isinstance(method, SHUS | WangLandau)
    alpha, own_rho = method.alpha, None if rho is None else lambda t: rho(np.array([t], float))[0]
    common = Parameters(method.a, alpha, 1.0, 1.0, 1 / strata, method.floor, own_rho)
    if isinstance(method, WangLandau):
        return replace(common, gamma=method.gamma or strata**alpha, is_wang_landau=True)
    gamma: Any = method.gamma or (
        np.longdouble(1 - alpha) ** (-alpha / (1 - alpha)) if alpha < 1 else 1
    )
    theta0 = np.ravel(method.theta0 or 1 / strata)
    if method.log_gamma is not None:
        gamma = np.exp(np.longdouble(method.log_gamma))
    if method.log_theta0 is not None:
        theta0 = np.exp(np.ravel(method.log_theta0).astype(np.longdouble))
    return replace(common, mu=method.mu, gamma=gamma, theta0=theta0)


def _nearest_strata(sim: Driver, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the stratum whose bias each row of CV values feels, and whether it is inside that."""
    grid = engine_of(sim).model.grid
    clipped = [
        column if axis.periodic or axis.labels else np.clip(column, axis.low, axis.high)
        for axis, column in zip(grid.axes, values.T, strict=True)
    ]
    return grid.index(np.column_stack(clipped)), grid.index(values) >= 0


def _follow(sim: Driver, run: Run, s: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """Update θ̃ along the run's own strata. Return the last ln θ̃, and ln(ρ(θ)·S^a) at each frame.

    That second quantity is V_bias/kT, up to a constant, where the bias is not interpolated.
    """
    model, walkers = engine_of(sim).model, sim.walkers
    strata, inside = _nearest_strata(sim, run.cv_values)
    weights, n = transcription.first_weights(s, model.grid.size), 0
    biases, offset = np.empty(len(strata)), s.a * np.log(np.min(s.theta0))
    for step in range(1, run.steps + 1):
        frames = range((step - 1) * walkers, step * walkers)
        for k in frames:
            total = weights.sum()
            biases[k] = np.log(s.rho(weights[strata[k]] / total)) + s.a * np.log(total) - offset
        for k in frames:
            if step % model.rule.pace == 0 and inside[k]:
                n, felt = n + 1, run.frame_bias[k] / sim.kT
                scale = np.exp(felt - biases[k]) if model.weights_deposits else 1.0
                transcription.update(weights, strata[k], s, n, scale)
    return np.log(weights).astype(float), biases


def _as_function(field: Field) -> Callable[[np.ndarray], float]:
    """Return a function of one point. A formula is evaluated by NumPy, not by compiled code."""
    evaluate = field.evaluate if isinstance(field, FormulaField) else Evaluator(field, False)
    return lambda x: float(evaluate(x[None])[0][0])


def _problem(sim: Driver, engine: BuiltinEngine, kernel: Metropolis) -> transcription.Problem:
    """Return the simulation's potential, with its walls, and its strata as plain functions."""
    system, grid = engine.system, engine.model.grid
    potential, cvs = _as_function(system.energy), [_as_function(cv) for cv in system.cvs]

    def energy(x: np.ndarray) -> float:
        if (x < system.walls[0]).any() or (x > system.walls[1]).any():
            return math.inf
        total = potential(x)
        for cv, axis, stiffness in zip(cvs, grid.axes, engine.model.walls, strict=True):
            if stiffness:
                total += stiffness / 2 * max(axis.low - cv(x), cv(x) - axis.high, 0) ** 2
        return total

    def place(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _nearest_strata(sim, np.array([[cv(x) for cv in cvs]]))

    return transcription.Problem(
        energy,
        lambda x: int(place(x)[0][0]),
        grid.size,
        engine.start[0],
        per_coordinate("step", kernel.step, engine.space),
        engine.model.rule.pace,
        lambda x: bool(place(x)[1][0]),
    )


def _largest_gap(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.abs(np.ravel(first) - np.ravel(second)).max(initial=0))


def _with_own_moves(sim: Driver, engine: BuiltinEngine, run: Run, s: Parameters) -> Iterator[Check]:
    """Let the transcription make the moves too, if they are those of one free Metropolis walker."""
    system, kernel = engine.system, engine.system.integrator
    if type(kernel) is not Metropolis or system.freedom is not None or sim.walkers > 1:
        return
    noise = variates(sim.seed, run.steps, engine.space.size)
    path, weights = transcription.algorithm_1(s, 1 / sim.kT, *noise, _problem(sim, engine, kernel))
    gap = _largest_gap(run.positions, path if system.kept is None else path[:, system.kept])
    yield Check(1, f"positions over {run.steps:,} steps", gap, 1e-12)
    gap = _largest_gap(run.log_theta, np.log(weights))
    yield Check(1, "ln theta with the transcription's own moves", gap, THETA_TOLERANCE)


def _against_transcription(sim: Driver, run: Run, name: str) -> Iterator[Check]:
    engine, s = engine_of(sim), _parameters(sim)
    log_theta, biases = _follow(sim, run, s)
    gap = _largest_gap(run.log_theta, log_theta)
    yield Check(1, f"ln theta along the run's own strata: {name}", gap, THETA_TOLERANCE)
    if not engine.model.needs_forces:
        gap = _largest_gap(run.frame_bias / sim.kT, biases)
        yield Check(1, "V_bias/kT of each frame is ln rho(theta)", gap, _BIAS_TOLERANCE)
    if isinstance(engine, BuiltinEngine):
        yield from _with_own_moves(sim, engine, run, s)
    wrong = _follow(sim, run, replace(s, gamma=1.01 * s.gamma))[0]
    gap = _largest_gap(run.log_theta, wrong)
    yield Check(5, "ln theta with gamma 1% off", gap, THETA_TOLERANCE, control=True)


def _against_shus(sim: Driver, run: Run, method: WellTempered, name: str) -> Iterator[Check]:
    """Compare well-tempered metadynamics with the SHUS that its ``to_shus`` gives."""
    with suppressed_warnings():
        shus = method.to_shus(like=sim)
        log_gamma = math.log(shus.gamma) if shus.gamma else shus.log_gamma or 0.0
        wrong = shus._with_settings({"gamma": None, "log_gamma": log_gamma + 0.01})
        same, other = (sim.replace(method=each).run(run.steps) for each in (shus, wrong))
    gap = _largest_gap(run.log_theta, same.log_theta)
    yield Check(1, f"ln theta of SHUS by to_shus: {name}", gap, THETA_TOLERANCE)
    gap = _largest_gap(run.log_theta, other.log_theta)
    yield Check(5, "ln theta of that SHUS with gamma 1% off", gap, THETA_TOLERANCE, control=True)


def checks_of(simulation: Driver, seed: int) -> Iterator[Check]:
    """Yield the checks of a simulation. The simulation itself is not run."""
    engine_of(simulation, "simulation")
    sim, changes = _checkable_copy(simulation, seed)
    model, name = engine_of(sim).model, type(sim.method).__name__ + changes
    if model.setup.sigmas is not None and not isinstance(sim.method, WellTempered):
        raise SettingError(
            "The paper's algorithms are defined on strata, and these CVs have hills. Verify the "
            "same simulation with bins= in place of sigma=."
        )
    if model.weights_deposits and sim.walkers > 1:
        raise SettingError("With dynamics on edges= or rho=, verify the simulation with walkers=1.")
    run = sim.run(max(_STEPS // sim.walkers, _DEPOSITS * model.rule.pace))
    if not run.step_size:
        raise SettingError(
            f"In {run.steps:,} steps the walker made no deposit, because it stayed beyond the CVs' "
            "bounds. Start within them."
        )
    if isinstance(sim.method, WellTempered) and model.setup.sigmas is not None:
        yield from _against_shus(sim, run, sim.method, name)
    else:
        yield from _against_transcription(sim, run, name)
