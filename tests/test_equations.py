"""Each function of `metashus.equations` against the paper's formula, written without logarithms."""

import math

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from metashus import equations

SUMS = st.floats(1e-3, 1e60)
ALPHAS = st.floats(0.55, 0.9) | st.just(1.0)
SHARES = st.floats(0.01, 0.99)


def g(total, alpha, mu):
    return total**mu if alpha == 1 else math.log1p(total) ** (alpha / (1 - alpha))


@given(st.floats(-20, 20), st.floats(0.3, 3), st.floats(0.5, 30))
def test_the_mapping_is_the_papers_and_its_inverse_undoes_it(bias, T, delta_T):
    a = equations.exponent_a((T + delta_T) / T)
    log_theta = equations.log_theta_of_bias(bias, a, T)
    assert math.exp(log_theta) == pytest.approx(math.exp(bias / T * (T + delta_T) / delta_T))
    assert equations.bias_of_log_theta(log_theta, a, T) == pytest.approx(bias)
    assert equations.tempered(0, log_theta, 1 - a) == pytest.approx(-bias / delta_T)


@given(SUMS, ALPHAS, SHARES)
def test_g_f_and_the_step_size_are_the_papers(total, alpha, mu):
    arguments = math.log(total), equations.exponent_p(alpha), mu
    assert math.exp(equations.log_g(*arguments)) == pytest.approx(g(total, alpha, mu))
    assert math.exp(equations.log_f(*arguments)) == pytest.approx(total**mu / g(total, alpha, mu))
    step_size = math.exp(equations.log_step_size(math.log(3), *arguments))
    assert step_size == pytest.approx(3 / g(total, alpha, mu))


@given(st.floats(0.7, 0.9), st.floats(0.05, 0.2))
def test_f_is_lowest_where_the_matched_schedule_starts(alpha, mu):
    p = equations.exponent_p(alpha)
    start = equations.log_sum_at_lowest_f(p, mu)
    below, at, above = (equations.log_f(start * factor, p, mu) for factor in (0.99, 1, 1.01))
    assert at < min(below, above)


@given(st.lists(st.floats(0.01, 100), min_size=2, max_size=6), SHARES, st.sampled_from([0, 0.2]))
def test_one_update_is_the_third_step_of_algorithm_1(weights, a, floor):
    total, step_size = sum(weights), 0.3
    theta, log_floor = weights[0] / total, math.log(floor) if floor else -math.inf
    added = step_size * total * max(theta, floor) ** a
    ratio = equations.log_rho_over_theta(math.log(weights[0]), math.log(total), a, log_floor)
    rise, sum_rise = equations.update(step_size * math.exp(ratio), theta)
    assert weights[0] * math.exp(rise) == pytest.approx(weights[0] + added)
    assert total * math.exp(sum_rise) == pytest.approx(total + added)


@given(st.lists(st.floats(0.01, 100), min_size=2, max_size=6), SHARES)
def test_a_samples_weight_is_that_of_theorem_3_1(weights, a):
    kT, weights = 0.7, np.array(weights)
    theta, bias = weights / weights.sum(), equations.bias_of_log_theta(np.log(weights), a, kT)
    sums = np.log(weights.sum()), np.log(weights @ np.exp(-bias / kT))
    found = np.exp(equations.log_weight(bias, equations.bias_offset(*sums, kT), kT))
    np.testing.assert_allclose(found, theta**a * np.sum(theta / theta**a))


def test_the_default_gamma_and_the_sample_size_have_their_known_values():
    assert [math.exp(equations.default_log_gamma(a)) for a in (1, 0.8)] == pytest.approx([1, 625])
    assert equations.effective_sample_size(np.array([3.0, 3, 3, 0])) == pytest.approx(3)


@numba.njit
def compiled(log_sum):
    rise, sum_rise = equations.update(log_sum * log_sum, 0.25)
    rho = equations.log_rho(1.0, log_sum, 0.8, -3.0)
    return equations.log_f(log_sum, 1.5, 0.2), rho, rise, sum_rise


@pytest.mark.parametrize("log_sum", [-5.0, 0.0, 2.0, 36.9, 37.1, 1e6])
def test_compiled_code_and_python_get_the_same_numbers(log_sum):
    assert compiled(log_sum) == pytest.approx(compiled.py_func(log_sum), rel=1e-14)
