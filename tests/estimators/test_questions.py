"""The verdict on one difference, and the rule by which ``until_converged`` stops."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal
from support import WELL_DELTA_F, assert_near, assert_same_run, well

import metashus as ms
from metashus.estimators.analysis import Analysis
from metashus.estimators.question import Question
from metashus.estimators.sample_size import statistical_inefficiency
from metashus.estimators.stopping import NO_LIMIT, Goal, check_steps
from metashus.estimators.transitions import round_trips
from metashus.record.samples import Samples

SIDES = ("x < 0", "x > 0")


@pytest.fixture(scope="module")
def run(shifted):
    return well().run(1_000_000)


def of_columns(**columns):
    return Analysis.of(Samples.of(columns, ["x"]))


@pytest.mark.statistical
def test_a_verdict_between_two_states_gives_their_difference(run):
    verdict = run.verdict(between=SIDES)
    assert verdict.converged and verdict.difference == run.difference(*SIDES)
    assert_near(verdict.difference, WELL_DELTA_F, most=0.1)
    basins, functions = run.free_energy().basins(), (lambda x: x < 0, lambda x: x > 0)
    for between in (("A", "B"), basins, functions):
        assert run.verdict(between=between).difference.value == pytest.approx(
            verdict.difference.value, abs=0.01
        )


@pytest.mark.parametrize("between", [None, SIDES])
def test_the_tolerance_decides_and_may_be_given_alone(run, between):
    assert run.verdict(between=between, tolerance=1).converged
    assert "under 0.001 is needed" in str(run.verdict(between=between, tolerance=0.001))


@pytest.mark.parametrize(
    ("between", "reason"),
    [
        (("x < 0", "x > 50"), "No sample after the transient lies in 'x > 50'"),
        (("x < 0", "x < 1"), "Give two states that do not overlap"),
        (("A", "C"), "No basin is named 'C'"),
    ],
)
def test_a_state_without_samples_of_its_own_is_named(run, between, reason):
    verdict = run.verdict(between=between, tolerance=10)
    assert not verdict and reason in verdict.reasons[0] and verdict.difference is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"between": "x < 0"}, "is not two states"),
        ({"between": (-1, 1)}, "is not a state"),
        ({"between": ("x < 0", "z > 0")}, "'z'"),
        ({"tolerance": "1 kJ/mol"}, "in kT"),
        ({"tolerance": 0}, "not positive"),
    ],
)
def test_an_unusable_question_is_refused(run, arguments, message):
    with pytest.raises(ms.MetashusError, match=message):
        run.verdict(**arguments)


@pytest.mark.statistical
def test_the_slope_of_one_well_is_not_taken_for_the_second_state():
    # The walker often passes x = −0.8, but never the barrier, so ΔF is precise and wrong.
    run = well(ms.Unbiased(), barrier=25).run(500_000)
    verdict = run.verdict(between=("x < -0.8", "x > -0.8"))
    assert verdict.difference.error < 0.2
    assert not verdict and "found no well in 'x > -0.8'" in verdict.reasons[0]
    assert run.verdict(between=("x < -0.8", "x > -0.8 and x < -0.7")).converged


@pytest.mark.statistical
def test_crossings_of_a_border_are_not_counted_as_transitions():
    random, stay = np.random.default_rng(1), 2000
    sides = np.repeat([-1.0, 1.0, -1.0, 1.0], stay)
    x = sides + 0.2 * random.normal(size=len(sides))
    for start in range(stay, len(x), stay):
        x[start : start + 100] = 0.01 * random.normal(size=100)
    assert np.count_nonzero(np.diff(x > 0)) > 100
    assert round_trips(of_columns(x=x), x < 0, x > 0) < 5
    verdict = ms.Run(of_columns(x=x)).verdict(between=SIDES, tolerance=10)
    assert "Few transitions" in str(verdict)


@pytest.mark.statistical
@pytest.mark.parametrize("stay", [1, 20, 300])
def test_the_round_trips_of_a_markov_process_are_its_crossings(stay):
    in_b = np.cumsum(np.random.default_rng(1).random(300_000) < 0.5 / stay) % 2 == 1
    found = round_trips(of_columns(x=in_b * 1.0), ~in_b, in_b)
    assert found == pytest.approx(np.count_nonzero(np.diff(in_b)) / 2, rel=0.5)


@pytest.mark.statistical
@pytest.mark.parametrize("memory", [0.0, 0.9])
def test_the_inefficiency_of_a_long_series_is_that_of_its_process(memory):
    series = signal.lfilter([1], [1, -memory], np.random.default_rng(1).normal(size=10**6))
    exact = (1 + memory) / (1 - memory)
    assert statistical_inefficiency(series - series.mean()) == pytest.approx(exact, rel=0.1)


def test_walkers_that_each_stay_in_one_state_make_no_transitions():
    x = np.tile([-1.0, 1.0], 1000) + 0.1 * np.sin(np.arange(2000))
    run = ms.Run(Analysis.of(Samples.of({"x": x}, ["x"], walker=np.arange(2000) % 2)))
    assert "0 round trip(s)" in str(run.verdict(between=SIDES, tolerance=10))


@pytest.mark.statistical
def test_an_ensemble_answers_a_question():
    verdict = ms.run_ensemble(well(), 300_000, 16).verdict(between=SIDES, tolerance=0.1)
    assert verdict.converged
    assert_near(verdict.difference, WELL_DELTA_F, most=0.06)


@given(st.lists(st.booleans(), min_size=1, max_size=60))
def test_a_run_stops_at_the_third_of_three_passes_in_a_row(results):
    goal, in_a_row = Goal(NO_LIMIT, Question()), 0
    for step, passed in zip(check_steps(), results, strict=False):
        assert goal.next_check(step - 1) == goal.next_check(step) == step
        goal = goal.after_check(step, passed)
        in_a_row = in_a_row + 1 if passed else 0
        assert goal.is_met(step) == (in_a_row >= 3) and not goal.is_met(step + 1)


@pytest.mark.statistical
def test_until_converged_stops_at_the_same_step_however_the_run_is_split():
    question = {"between": SIDES, "tolerance": 0.15}
    whole, sim = well().run(until_converged=question), well()
    assert whole.steps in itertools.islice(check_steps(), 60)
    assert_near(whole.difference(*SIDES), WELL_DELTA_F, most=0.15)
    with pytest.warns(ms.MetashusWarning, match="until_converged did not end it"):
        sim.run(to=int(whole.steps * 0.9), until_converged=question)
    assert_same_run(sim.run(1e9, until_converged=question), whole)
    assert sim.run(1e9, until_converged=question | {"tolerance": 0.05}).steps > whole.steps


@pytest.mark.statistical
def test_until_converged_without_a_question_waits_for_the_whole_surface():
    run = well().run(1e8, until_converged=True)
    assert run.steps < 1e7 and run.verdict().converged
