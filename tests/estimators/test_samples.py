"""Estimates, errors and the verdict on samples made from plain arrays, and `Run.difference`."""

import math

import numpy as np
import pytest
from scipy import signal, stats
from support import HILLS, WELL_DELTA_F, assert_near, well, well_integral

import metashus as ms
from metashus.estimators.analysis import Analysis
from metashus.record.samples import Samples

#: The target is a mixture of two Gaussians. The right one has a fifth of the probability.
DELTA_F, MEAN_X = math.log(4), -0.6


def from_arrays(seed, count=40_000, correlation_time=5.0, **options):
    """A correlated Gaussian series, with the weights that turn it into the mixture."""
    memory, rng = math.exp(-1 / correlation_time), np.random.default_rng(seed)
    x, y = signal.lfilter([math.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=(2, count)))
    target = 0.8 * stats.norm.pdf(x, -1, 0.25) + 0.2 * stats.norm.pdf(x, 1, 0.25)
    log_weights = np.log(target) - stats.norm.logpdf(x)
    samples = Samples.of({"x": x, "y": y}, ["x"], log_weights=log_weights, **options)
    return ms.Run(Analysis.of(samples))


@pytest.mark.statistical
def test_plain_arrays_give_the_free_energy_means_and_a_verdict():
    run = from_arrays(1, kT=2.0)
    assert_near(run.difference("x < 0", "x > 0"), 2 * DELTA_F, most=0.14)
    assert_near(run.difference("A", "x > 0 and y > 0"), 2 * (DELTA_F + math.log(2)), most=0.16)
    assert_near(run.mean("x"), MEAN_X, most=0.03)
    assert_near(run.free_energy().barrier("A", "B"), 2 * (8 + math.log(0.8)), most=0.6)
    assert_near(run.free_energy(along="y").difference("y < 0", "y > 0"), 0, most=0.15)
    assert run.verdict().converged and run.seed is None and np.isnan(run.bias).all()


@pytest.mark.statistical
def test_the_errors_on_plain_arrays_match_the_scatter_between_independent_series():
    runs = [from_arrays(seed, 4000) for seed in range(200)]
    for exact, found in (
        (DELTA_F, [run.difference("x < 0", "x > 0") for run in runs]),
        (DELTA_F, [run.difference("x < 0 and y > 0", "x > 0 and y > 0") for run in runs]),
        (MEAN_X, [run.mean("x") for run in runs]),
    ):
        # The errors are scaled so that these scores have variance 1. That of 200 is known to 13%.
        assert 0.6 < np.mean([((each.value - exact) / each.error) ** 2 for each in found]) < 1.5


@pytest.mark.statistical
def test_a_series_that_seldom_crosses_is_not_converged_and_the_advice_is_in_its_own_time():
    run = from_arrays(1, 3000, correlation_time=300.0, times=np.arange(3000) / 10, time_unit="ps")
    assert not run.verdict().converged and " more ps" in str(run.verdict())


@pytest.mark.statistical
def test_a_slow_column_of_plain_arrays_is_a_hidden_motion():
    rng = np.random.default_rng(1)
    state = np.cumsum(rng.random(20_000) < 1e-3) % 2
    samples = Samples.of({"s": rng.normal(state, 1.0), "gate": rng.normal(state, 0.2)}, ["s"])
    assert "hide a slow motion: gate" in ms.Run(Analysis.of(samples)).verdict().reasons[0]


@pytest.mark.statistical
def test_walkers_of_unequal_length_all_count():
    walker = (np.arange(40_000) % 5 == 0).astype(int)
    run, alone = from_arrays(1, walker=walker), from_arrays(1)
    assert run.mean("x") == alone.mean("x") and run.verdict().converged


@pytest.fixture(scope="module")
def run(shifted):
    return well(cv=HILLS, monitor={"u": "x^2"}).run(1_000_000)


@pytest.mark.long
def test_one_question_has_one_default_answer(run):
    surface = run.free_energy()
    first, second = surface.basins()
    assert run.difference("x < 0", "x > 0") == surface.difference("x < 0", "x > 0")
    assert run.difference("A", "B") == run.difference(first, second) == second.free_energy
    early = run.free_energy(transient=0).difference("A", "B")
    assert run.difference("A", "B", transient=0) == early != second.free_energy


@pytest.mark.statistical
def test_a_difference_may_depend_on_a_monitor_or_on_chosen_frames(run):
    outer = well_integral(np.ones_like, low=1)
    found = run.difference("A", "x > 0 and u > 1")
    assert_near(found, math.log(well_integral(np.ones_like, high=0) / outer), most=0.12)
    assert run.difference("A", run.inside("x > 0 and u > 1")) == found


@pytest.mark.long
@pytest.mark.statistical
def test_an_ensemble_gives_the_same_differences(run):
    runs = ms.run_ensemble(well(cv=HILLS, monitor={"u": "x^2"}), 900_000, 16)
    assert runs.difference("x < 0", "x > 0") == runs.free_energy().difference("x < 0", "x > 0")
    assert_near(runs.difference("x < 0", "x > 0 and u > 0"), WELL_DELTA_F, most=0.03)


def test_a_state_that_holds_no_sample_is_pointed_out(run):
    with pytest.warns(ms.MetashusWarning, match="'u > 100' was never visited"):
        assert run.difference("A", "u > 100").value == math.inf
    with pytest.raises(ms.MetashusError, match="No sample after the transient lies in"):
        run.difference("u < -1", "u > 100")
    with pytest.raises(ms.MetashusError, match="'v'"):
        run.difference("A", "v > 1")


def test_states_far_apart_in_free_energy_do_not_underflow():
    x = np.tile([-1.0, 1.0], 50)
    samples = Samples.of({"s": np.arange(100.0), "x": x}, ["s"], log_weights=-1000 * x)
    assert ms.Run(Analysis.of(samples)).difference("x < 0", "x > 0").value == pytest.approx(2000)
