"""The bias on its grid, with walkers placed by hand."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import DATA, bias_at, bias_model, deposited, output_of, python, well

import metashus as ms
from metashus.base.grid import Axis

PI = math.pi
LINE = ms.CV("x", (0, 1), sigma=0.05)
CIRCLE = ms.CV("a", ("-pi", "pi"), sigma=0.3, periodic=True)
PLAIN = ms.WellTempered(bias_factor=2, height=1)


def table(bias):
    return bias.model.form.bias(bias.table_of("log_theta"))


def stretched(u):
    return np.where(u < 6.25, (np.exp(-u) - math.exp(-6.25)) / (1 - math.exp(-6.25)), 0)


@given(st.integers(1, 50), st.booleans(), st.booleans(), st.floats(-9, 9))
def test_a_value_lies_in_the_cell_that_it_is_given(bins, periodic, nodes, value):
    axis = Axis("x", -2, 3, bins, periodic, nodes)
    cell = axis.index(np.array([value]))[0]
    assert np.diff(axis.edges).sum() == pytest.approx(5)
    assert (cell >= 0) == (periodic or -2 <= value <= 3)
    if cell >= 0:
        distance = abs(value - axis.points[cell])
        distance = min(distance % 5, -distance % 5) if periodic else distance
        assert distance <= axis.spacing / 2 + 1e-12


@given(st.floats(-PI, PI), st.floats(0, 1))
def test_a_hill_is_plumeds_kernel_with_its_images_on_mixed_axes(angle, x):
    start = bias_model([CIRCLE, LINE], PLAIN)
    a, b = np.meshgrid(*(axis.points for axis in start.grid.axes), indexing="ij")
    turn = (a - angle + PI) % (2 * PI) - PI
    expected = sum(
        stretched((turn / 0.3) ** 2 / 2 + ((b - c) / 0.05) ** 2 / 2) for c in (x, -x, 2 - x)
    )
    np.testing.assert_allclose(table(deposited(start, [angle, x])), expected, atol=1e-12)


def test_a_hill_in_a_corner_of_three_cvs_has_seven_images():
    cvs = [ms.CV(name, (0, 1), sigma=0.2) for name in "xyz"]
    assert table(deposited(bias_model(cvs, PLAIN), [0, 1, 0]))[0, -1, 0] == pytest.approx(8)


@pytest.mark.long_except("1-0.3", "1-None")
@pytest.mark.parametrize("sigma", [None, 0.3])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_force_is_the_derivative_of_the_bias_across_seams_and_bounds(count, sigma):
    cvs = [ms.CV(n, (-1.5, 1.5), 11, sigma, periodic=n == "y") for n in "xyz"[:count]]
    rng = np.random.default_rng(count)
    bias = deposited(bias_model(cvs, PLAIN), rng.uniform(-1.5, 1.5, (60, count)))
    points = rng.uniform(-2, 2, (300, count))
    slopes = bias_at(bias, points)[1]
    assert np.abs(slopes).max() > 0.5
    for k, step in enumerate(1e-7 * np.eye(count)):
        change = bias_at(bias, points + step)[0] - bias_at(bias, points - step)[0]
        np.testing.assert_allclose(slopes[:, k], change / 2e-7, atol=1e-6)


@pytest.mark.parametrize("sigma", [None, 0.3])
def test_a_periodic_bias_is_the_same_at_all_names_of_the_seam(sigma):
    cv = ms.CV("a", (-PI, PI), 40, sigma, periodic=True)
    values, _ = bias_at(deposited(bias_model(cv, PLAIN), [3.1]), [PI, -PI, PI - 1e-12, 3 * PI])
    assert values[0] > 0.2
    np.testing.assert_allclose(values, values[0], atol=1e-10)


def test_all_names_of_the_seam_are_one_stratum():
    start = bias_model(ms.CV("a", (-PI, PI), 24, periodic=True), PLAIN)
    assert np.flatnonzero(table(deposited(start, [PI, -PI, 3 * PI]))).tolist() == [0]


@pytest.mark.parametrize("cv", [LINE, ms.CV("x", (0, 1), bins=10)])
def test_beyond_a_bound_the_bias_keeps_its_edge_value_and_takes_no_deposit(cv):
    start = bias_model(cv, ms.WellTempered(bias_factor=100, height=1))
    bias = deposited(start, [1.0] * 16)
    values, slopes = bias_at(bias, [1 - 1e-9, 1, 1 + 1e-9, 50])
    assert values[0] > 10
    np.testing.assert_allclose(values, values[0], atol=1e-6)
    assert not slopes[1:].any()
    assert not table(deposited(start, [-1e-9, 1.01, 1e300])).any()


@pytest.mark.long
def test_no_value_reads_or_writes_off_the_grid_under_bounds_checking():
    script = """
import numba, numpy as np, metashus as ms, pytest
from metashus.jit.cells import gather
from metashus.jit.memory import row
from support import *
with pytest.raises(IndexError):
    numba.njit(lambda table: gather(row(table, 1), 4, 4.0))(np.zeros(4))
values = [-1e300, -np.inf, -1e-300, 0, 1, 1 + 1e-15, 1e300, np.inf, np.nan]
for sigma in (None, 0.1):
    for periodic in (False, True):
        start = bias_model(ms.CV("x", (0, 1), 10, sigma, periodic), TEMPERED)
        bias = deposited(start, values * 3)
        print(np.isfinite(bias.table).all() and not bias.table[0, -8:].any())
"""
    assert output_of(python("-c", script, NUMBA_BOUNDSCHECK="1")).split() == ["True"] * 4


def test_the_second_walker_is_tempered_by_the_first_walkers_hill():
    bias = deposited(bias_model(LINE, PLAIN), [0.5, 0.5], walkers=2)
    assert table(bias).max() == pytest.approx(1 + math.exp(-1))


def test_pointwise_tempering_uses_the_bias_at_each_point():
    start = bias_model(LINE, ms.WellTempered(bias_factor=2, height=1, tempering="pointwise"))
    first, second = (
        stretched(((start.grid.axes[0].points - c) / 0.05) ** 2 / 2) for c in (0.5, 0.53)
    )
    np.testing.assert_allclose(
        table(deposited(start, [0.5, 0.53])), first + np.exp(-first) * second, atol=1e-12
    )


def test_an_accelerated_hill_in_a_new_region_is_damped():
    start = bias_model(LINE, ms.WellTempered(bias_factor=5, height=1, alpha=0.6))
    before = table(deposited(start, [0.3] * 200))
    log_z0, a = 1.5 * 5, 0.8
    z = math.exp(log_z0) * np.mean(np.exp(before / a))
    nominal = (z / math.exp(log_z0)) ** (1 - a) * (
        math.log1p(math.exp(log_z0)) / math.log1p(z)
    ) ** 1.5
    assert nominal > 5
    height = table(deposited(start, [0.3] * 200 + [0.7]))[70]
    assert height == pytest.approx(1 + a * math.log1p((nominal - 1) / a))


def test_a_rate_gives_hills_of_unit_area():
    start = bias_model(LINE, ms.WellTempered(bias_factor=5, rate=0.01, pace=2))
    assert table(deposited(start, [0.5, 0.5])) @ start.grid.volumes == pytest.approx(0.02, rel=0.01)


@pytest.mark.long_except("0.3-method0", "0.3-method1", "0.3-method2")
@pytest.mark.parametrize(
    "method",
    [
        ms.WellTempered(bias_factor=5, height=1, alpha=0.6),
        ms.WellTempered(bias_factor=5, height=900, update="euler"),
        ms.WellTempered(bias_factor=5, height=1, alpha=0.6, tempering="pointwise"),
    ],
)
@pytest.mark.parametrize("sigma", [None, 0.3])
def test_the_running_sums_equal_a_pass_over_the_grid(method, sigma):
    start = bias_model([ms.CV(n, (-1.5, 1.5), 11, sigma, periodic=n == "y") for n in "xy"], method)
    bias = deposited(start, np.random.default_rng(0).normal(size=(900, 2)))
    log_theta = bias.table_of("log_theta")
    for name, power in (("log_sum", 1), ("log_biased_sum", 0.2)):
        expected = np.logaddexp.reduce(power * log_theta)
        assert bias.fields[name][0] == pytest.approx(expected, rel=1e-11)


def test_our_heights_bias_and_c_of_t_are_plumeds():
    hills, colvar = (
        ms.read_hills(DATA / "plumed/one-cv/HILLS"),
        ms.read_colvar(DATA / "plumed/one-cv/COLVAR"),
    )
    cv = ms.CV("x", (-2.5, 2.5), bins=500, sigma=0.12)
    start = bias_model(cv, ms.WellTempered(bias_factor=6, height=0.3), kT=0.5)
    frames = deposited(start, [*hills.centres[:, 0], 0]).record(0, 1, 1, 0, 0).frames
    np.testing.assert_allclose(frames[1:, -1] * 6 / 5, hills.heights, rtol=1e-3)
    deposits_before = np.floor(colvar["time"] + 1e-9).astype(int)
    np.testing.assert_allclose(frames[deposits_before, -3], colvar["m.rct"], atol=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: ms.CV("x", (0, 1), bins=10, sigma=0.05),
            "0.05 is narrower than the grid spacing 0.1",
        ),
        (
            lambda: bias_model([ms.CV(n, (0, 1), 10**5) for n in "xy"], PLAIN),
            "10,000,000,000 points",
        ),
        (lambda: bias_model(ms.CV("x", (0, 1), sigma=1e-12), PLAIN), "past the limit"),
        (lambda: ms.CV("x", (0, 1), sigma=0.5), "too wide"),
        (lambda: ms.CV("x", (1, 0), bins=3), "low < high"),
        (lambda: well(cv=ms.CV("x", (0, 1))), "bins= for strata"),
        (lambda: ms.CV("x", (0, 1), 5, periodic="false"), "true or false"),
        (lambda: ms.CV(ms.cv.dihedral(0, 1, 2, 3), (-180, 180), 5, periodic=True), "degrees"),
        (lambda: bias_model([LINE, ms.CV("y", (0, 1), 5)], PLAIN), "Give it to all"),
        (lambda: bias_model([LINE] * 4, PLAIN), "one to 3"),
        (lambda: bias_model(ms.CV("x", (0, 1), 5), ms.OPES(5)), "not strata"),
    ],
)
def test_an_unusable_grid_is_refused_with_its_numbers(make, message):
    with pytest.raises(ms.MetashusError, match=message):
        make()
