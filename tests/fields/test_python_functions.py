import math
import warnings

import numpy as np
import pytest
from scipy import special
from support import METROPOLIS, STRATA, TEMPERED, assert_near

import metashus as ms
from metashus.fields.function import FunctionField
from metashus.fields.space import Space
from metashus.fields.symbolic import FormulaField
from metashus.integrators import OverdampedLangevin

TILT = 0.3


def bump(x):
    return math.erf(x)


def compilable(x):
    return (x[0] ** 2 - 1) ** 2 + 2 * x[1] ** 2 + TILT * bump(x[0])


def uncompilable(x):
    return (x[0] ** 2 - 1) ** 2 + 2 * x[1] ** 2 + TILT * special.erf(x[0])


def slope(x):
    return np.array(
        [4 * x[0] * (x[0] ** 2 - 1) + TILT * 2 / np.sqrt(np.pi) * np.exp(-(x[0] ** 2)), 4 * x[1]]
    )


FORMULA = "(x^2 - 1)^2 + 2*y^2 + 0.3*erf(x)"


def simulation(energy, kernel=METROPOLIS, cv=STRATA, **options):
    potential = ms.Potential(energy, **options)
    return ms.Simulation(potential, cv, TEMPERED, kernel, kT=0.5, start=[-1, 0], seed=4, stride=1)


@pytest.mark.long
def test_a_formula_and_both_kinds_of_function_take_the_same_steps():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        sims = [simulation(FORMULA), simulation(compilable)]
    with pytest.warns(ms.MetashusWarning, match="cannot compile the potential.*slower") as notices:
        sims.append(simulation(uncompilable))
    assert len(notices) == 1 and "\n" not in str(notices[0].message)
    first, *others = (sim.run(1000) for sim in sims)
    for run in others:
        np.testing.assert_allclose(run.positions, first.positions, rtol=0, atol=1e-9)
        np.testing.assert_allclose(run.bias, first.bias, rtol=0, atol=1e-9)


@pytest.mark.long
def test_given_and_numerical_gradients_drive_the_same_dynamics():
    kernel = OverdampedLangevin(1e-3)
    expected = simulation(FORMULA, kernel).run(300).positions
    given = simulation(compilable, kernel, gradient=slope)
    with pytest.warns(ms.MetashusWarning, match="central differences"):
        numerical = simulation(
            compilable, kernel, ms.CV(lambda x: x[0], STRATA.bounds, STRATA.bins)
        )
    np.testing.assert_allclose(given.run(300).positions, expected, atol=1e-11)
    np.testing.assert_allclose(numerical.run(300).positions, expected, atol=1e-7)


@pytest.mark.parametrize(
    ("energy", "gradient", "message"),
    [
        (compilable, lambda x: -slope(x), "Is it the force"),
        (compilable, lambda x: slope(x) * np.array([1, 1.01]), "by y is"),
        (compilable, lambda x: slope(x)[0], "must return 2 number"),
        (lambda x: x**2, None, "must return one number"),
        (lambda x: None, None, "returned None"),
        (lambda x, y: x + y, None, "one 1-D array"),
    ],
)
def test_a_wrong_function_is_refused_before_step_one(energy, gradient, message):
    with pytest.raises(ms.MetashusError, match=message):
        simulation(energy, gradient=gradient)


def test_a_changed_global_or_helper_never_runs_stale(monkeypatch):
    potential, sim = ms.Potential(compilable), simulation(compilable)
    sim.run(10)
    before = potential([1.0, 0.0])
    monkeypatch.setitem(globals(), "TILT", 0.6)
    assert potential([1.0, 0.0]) == pytest.approx(2 * before)
    with pytest.warns(ms.MetashusWarning, match="has changed"):
        sim.run(10)
    monkeypatch.setitem(globals(), "bump", lambda x: 100 * x)
    with pytest.warns(ms.MetashusWarning, match="has changed"):
        assert sim.run(500).positions[-1, 0] < -2


def test_changed_numbers_with_the_same_digits_never_run_stale():
    a, b = 1, 10
    potential = ms.Potential(lambda x: a * x[0] + b, ["x"])
    field = potential._field(potential._space())
    assert field.evaluate(np.array([[2.0]]))[0] == 12
    a, b = 11, 0
    assert field.evaluate(np.array([[2.0]]))[0] == 22


def test_params_reach_a_function_by_name():
    def energy(x, shift=0.0, k=1.0, unused=5.0):
        return k * (x[0] - shift) ** 2 + unused

    assert ms.Potential(energy, params={"k": 3, "shift": 1})([3.0]) == 17


@pytest.mark.long
@pytest.mark.statistical
def test_metropolis_takes_jumps_infinite_walls_and_a_cv_that_numbers_the_strata():
    def stairs(x):
        return 3.0 * math.floor(x[0]) + x[1] ** 2 if -1 <= x[0] < 2 else math.inf

    cv = ms.CV(lambda x: math.floor(x[0]) + 1, (0, 3), bins=3)
    run = simulation(stairs, ms.integrators.Metropolis(0.7), cv).run(300_000)
    assert_near(run.free_energy().difference("cv < 1", "cv > 1"), 6, most=0.027)


@pytest.mark.filterwarnings("ignore:numba cannot compile")
@pytest.mark.parametrize("library", [math, special])
def test_an_error_in_mid_run_is_reported_and_not_swallowed(library):
    def energy(x):
        return library.erf(x[0]) + x[0] ** 2 + x[1 + int(x[0] > 0)] ** 2

    with pytest.raises(ms.MetashusError, match=r"At step \d+: .*IndexError"):
        simulation(energy).run(10_000)


def test_a_function_is_never_called_beyond_the_walls_and_cannot_move_the_walker():
    def energy(x):
        assert x[0] <= -0.9
        x[:] = 0.0
        return 0.0

    run = simulation(energy, bounds={"x": (None, -0.9)}).run(300)
    assert run.positions[:, 0].max() <= -0.9 and 0.5 < run.acceptance < 1


DIGITS = 2


def test_a_function_that_means_something_else_when_compiled_runs_in_python():
    def energy(x):
        return x[0] ** 2 + 10**-DIGITS * 50 * x[1] ** 2

    assert ms.Potential(energy)([1, 2]) == 3
    with pytest.warns(ms.MetashusWarning, match="gives other values"):
        simulation(energy)


def test_a_gradient_may_be_a_view_of_its_argument():
    potential = ms.Potential(lambda x: x[0] * x[1], ["x", "y"], gradient=lambda x: x[::-1])
    field = potential._field(potential._space())
    assert field.evaluate(np.array([[1.0, 2.0]]), True)[1].tolist() == [[2, 1]]
    assert not field._callback("gradient").obstacle


def field_of(energy, gradient=None, start=(-1.05, 0.1)):
    field = FunctionField(energy, gradient, Space(("x", "y")), {})
    field.prepare("the potential", np.array(start), True)
    return field


class Single:
    """A model in single precision, which hands back its value as a double in other units."""

    def __init__(self, offset=0.0, factors=(1, 1)):
        self.offset, self.factors = np.float32(offset), np.float32(factors)

    def energy(self, x):
        x, y = x.astype(np.float32)
        return 4.184 * float(6 * (x * x - np.float32(1)) ** 2 + y * y + x * y + self.offset)

    def gradient(self, x):
        x, y = x.astype(np.float32)
        return np.float32([24 * x * (x * x - 1) + y, 2 * y + x]) * self.factors * np.float32(4.184)

    def both(self, x):
        return self.energy(x), self.gradient(x)


@pytest.mark.filterwarnings("ignore:numba cannot compile")
@pytest.mark.parametrize("offset", [0, -30, 3000])
def test_a_gradient_in_single_precision_is_taken_and_a_wrong_one_is_not(offset):
    for start in [(1, -0.5), (0, 0), *np.random.default_rng(0).uniform(-2, 2, (20, 2))]:
        field_of(Single(offset).energy, Single(offset).gradient, start)
    slight = 1.02 if offset < 100 else 1.1
    for factors, name in (((slight, 1), "x"), ((1, slight), "y"), ((1, 0), "y"), ((-1, -1), "x")):
        model = Single(offset, factors)
        for functions in ((model.energy, model.gradient), (model.both,)):
            with pytest.raises(ms.MetashusError, match=f"by {name} is"):
                field_of(*functions)


@pytest.mark.filterwarnings("ignore:numba cannot compile")
def test_central_differences_widen_for_a_function_in_single_precision():
    with pytest.warns(ms.MetashusWarning, match="float32"):
        field = field_of(Single(-30).energy)
    points = np.random.default_rng(0).uniform(-1.5, 1.5, (50, 2))
    expected = [Single().gradient(point) for point in points]
    np.testing.assert_allclose(field.evaluate(points, True)[1], expected, rtol=1e-3, atol=1e-2)


def test_the_edge_of_a_flat_bottom_is_not_taken_for_rounding():
    with pytest.warns(ms.MetashusWarning, match=r"to save them\.$"):
        field_of(lambda x: max(x[0] + 1, 0.0) ** 2)


def test_a_function_may_return_its_value_and_its_gradient():
    calls = []

    def compiled(x):
        return compilable(x), slope(x)

    def counted(x):
        calls.append(x)
        return [compilable(x), list(slope(x))]

    points = np.random.default_rng(0).normal(size=(20, 2))
    expected = np.column_stack(FormulaField(FORMULA, Space(("x", "y")), {}).evaluate(points, True))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fields = [field_of(compiled)]
    with pytest.warns(ms.MetashusWarning, match="cannot compile"):
        fields.append(field_of(counted))
    calls.clear()
    for field in fields:
        np.testing.assert_allclose(np.column_stack(field.evaluate(points, True)), expected)
    assert len(calls) == len(points)
    assert fields[0].evaluate(np.array([[0.0, 1.0]]))[0] == 3
    with pytest.raises(ms.MetashusError, match=r"or \(value, gradient\) with 2 number"):
        field_of(lambda x: (slope(x), compilable(x)))
