"""`Run.states`, and the verdict on many CVs, on samples whose exact populations are known."""

import math
from dataclasses import replace

import numpy as np
import pytest
from molecular_graphs import molecule
from support import HILLS, WELL_DELTA_F, assert_near, well

import metashus as ms
from metashus.estimators.analysis import Analysis
from metashus.fields.space import Particles, Space
from metashus.record.samples import Coordinates, Samples

CIRCLE, ROTAMERS = (-math.pi, math.pi), np.radians([180, 60, -60])
#: The probabilities of the rotamers of each of three angles. Two further angles have one well.
SHARES = np.array([[0.6, 0.3, 0.1], [0.85, 0.15, 0], [0.995, 0, 0.005]])
EXACT = np.einsum("i,j,k->ijk", *SHARES)


def rotamers(rng, count, stay, wells=3):
    """An angle that visits its wells evenly, and jumps after `stay` samples on average."""
    jumps = np.cumsum(rng.random(count) < 1 / stay)
    return rng.integers(wells, size=jumps[-1] + 1)[jumps]


def angles(rng, centres):
    return (centres + rng.normal(0, 0.3, len(centres)) + math.pi) % (2 * math.pi) - math.pi


def run_of(columns, cvs=None, **options):
    options = {"domains": dict.fromkeys(columns, CIRCLE)} | options
    return ms.Run(Analysis.of(Samples.of(columns, cvs or list(columns), **options)))


def five_angles(seed=1, count=60_000, stay=5, **options):
    """Even visits to all rotamers, with the weights that give them their `SHARES`."""
    rng = np.random.default_rng(seed)
    wells = [rotamers(rng, count, stay) for _ in SHARES]
    columns = {name: angles(rng, ROTAMERS[well]) for name, well in zip("abc", wells, strict=True)}
    columns |= {name: angles(rng, rng.uniform(*CIRCLE, count)) for name in "de"}
    log_weights = np.log(EXACT[*wells] + 1e-12) + np.cos(columns["d"])
    return run_of(columns, log_weights=log_weights, **options)


def exact_population(state):
    wells = [np.cos(state.position[name] - ROTAMERS).argmax() for name in "abc"]
    return EXACT[*wells]


@pytest.fixture(scope="module")
def run():
    return five_angles(kT=2.0)


@pytest.mark.statistical
def test_states_are_the_combinations_of_wells_with_their_exact_populations(run):
    states = run.states()
    assert [state.name for state in states[:3]] == ["S1", "S2", "S3"]
    assert list(states.borders) == ["a", "b", "c"]
    assert states[0].description.count("°") == 3
    assert sum(state.population.value for state in states) == pytest.approx(1)
    for state in states[:6]:
        exact = exact_population(state)
        assert_near(state.population, exact, 0.004 * exact, most=0.12 * exact)
        assert_near(state.free_energy, 2 * math.log(EXACT.max() / exact), 0.01, most=0.3)
    assert run.verdict().converged and "6 state(s) lie above 1%" in str(run.verdict())


@pytest.mark.statistical
def test_the_errors_of_populations_match_the_scatter_between_independent_runs():
    scores = [
        (state.population.value - exact_population(state)) / state.population.error
        for seed in range(40)
        for state in five_angles(seed, 8000).states(borders=dict.fromkeys("abc", (-2.1, 0, 2.1)))[
            :5
        ]
    ]
    # The errors are scaled so that these scores have variance 1. That of 200 is known to 15%.
    assert 0.55 < np.mean(np.square(scores)) < 1.55


def test_the_error_covers_walkers_that_keep_their_own_habits_for_the_whole_run():
    rng, walker = np.random.default_rng(1), np.arange(32_000) % 16
    chances = np.where(walker < 8, 0.2, 0.6)
    columns = {name: angles(rng, ROTAMERS[(rng.random(32_000) < chances) * 1]) for name in "abcd"}
    run = run_of(columns, walker=walker)
    first, second = run.states(along="a")
    assert second.population.error == pytest.approx(0.2 / math.sqrt(13), rel=0.1)
    assert run.difference(first, second).error == pytest.approx(second.free_energy.error)
    assert run.mean(run.inside(second)).error == pytest.approx(second.population.error)
    # Ten batches alone would give a fifteenth of this error.
    on_profile = run.free_energy(along="a").difference(first, second).error
    assert on_profile == pytest.approx(second.free_energy.error, rel=0.1)


def test_a_state_serves_wherever_a_basin_does(run):
    first, second = run.states()[:2]
    for difference in (run.difference(first, second), run.difference("S1", "S2")):
        assert difference.value == pytest.approx(second.free_energy.value)
        assert difference.error == pytest.approx(second.free_energy.error)
    np.testing.assert_array_equal(np.flatnonzero(run.inside("S2")), second.frames)
    assert run.weights[second.frames].sum() == pytest.approx(second.population.value)
    assert run.verdict(between=(first, "S2")).difference == run.difference(first, second)
    assert run.states()["S2"].description == second.description
    other = five_angles(2, kT=2.0)
    assert other.difference(first, second).value == pytest.approx(2 * math.log(2), abs=0.5)
    one, two = run.states(along="a")[:2]
    profile = run.free_energy(along="a")
    assert profile.difference(one, two).value == pytest.approx(two.free_energy.value, abs=1e-3)
    assert profile.barrier(one, two) == profile.barrier("A", "B")
    with pytest.raises(ms.MetashusError, match="needs the CVs b, c"):
        profile.difference(first, second)


def test_on_a_joint_grid_the_states_agree_with_the_free_energy():
    run = well(cv=HILLS).run(200_000)
    left, right = run.states()
    assert right.free_energy == run.difference("S1", "S2")
    assert right.free_energy == run.free_energy().difference(left, right)
    assert_near(right.free_energy, WELL_DELTA_F, most=0.25)
    assert left.population.value + right.population.value == pytest.approx(1)
    assert len(run.states(along="x^2")) == 1 and len(run.states(depth=20)) == 1


@pytest.mark.statistical
@pytest.mark.parametrize("replicas", [2, 5])
def test_replicas_are_pooled(replicas):
    runs = ms.Ensemble([five_angles(seed, 15_000) for seed in range(replicas)])
    second = runs.states()[1]
    assert_near(second.population, exact_population(second), most=0.05)
    assert runs.difference("S1", "S2").error == pytest.approx(second.free_energy.error)
    assert runs.to_pandas().weight[second.frames].sum() / replicas == pytest.approx(
        second.population.value
    )


def test_a_cv_with_half_the_period_merges_opposite_wells():
    rng = np.random.default_rng(1)
    run = run_of(
        {"chi": angles(rng, np.radians([30, 120, -150, -60])[rotamers(rng, 20_000, 1, 4)])}
    )
    states = run.states(along=ms.CV("chi", (0, "pi"), periodic=True, name="folded"))
    assert len(run.states()) == 4 and len(states) == 2
    assert run.difference(*states).value == pytest.approx(states[1].free_energy.value)
    assert len(run.states(along=ms.CV("chi", (0, "pi"), periodic=True))) == 2


def test_tables_list_the_states(run):
    states = run.states()
    assert "All states share one well of d, e." in repr(states)
    assert f"<td>{states[1].description}</td>" in states._repr_html_()
    table = states.to_pandas()
    assert table.population[1] == states[1].population.value and len(table) == len(states)
    assert table.a[1] == states[1].position["a"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda run: run.free_energy(), r"separate table .*along=\['a'\]"),
        (lambda run: run.free_energy(along=list("abcd")), "at most 3"),
        (lambda run: run.free_energy("average", along="a"), "always reweighted"),
        (lambda run: run.difference("A", "B"), "Name one of its states"),
        (lambda run: run.verdict(between=("A", "B")), "Name one of its states"),
        (lambda run: run.difference("S1", "S99"), "No state is named 'S99'"),
        (lambda run: run.states(along="z"), "z"),
        (lambda run: run.states(along=["a", "a"]), "different names"),
        (lambda run: run.states(borders={"a": [-120, 0, 120]}), "radians"),
        (lambda run: run.states(borders={"a": [0, 2]}, depth=1), "Leave along and depth out"),
        (lambda run: run.states().export("never.pdb", stride=2), "stride has no use"),
    ],
)
def test_a_question_that_has_no_answer_is_refused(run, call, message):
    with pytest.raises(ms.MetashusError, match=message):
        call(run)


def test_gaps_in_a_noisy_tail_make_no_wells_but_a_wide_gap_does():
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(2, 3000))
    x[1000:1100] += 12
    run = run_of({"x": x, "y": y}, domains={}, cvs=["x"], log_weights=rng.normal(0, 1.2, 3000))
    assert list(run.states(along=["x", "y"]).borders) == ["x"]
    assert len(run.states()) == 2


def test_a_short_run_says_what_is_known_and_what_is_not():
    verdict = five_angles(count=6000, stay=40).verdict()
    assert not verdict and "is uncertain by" in verdict.reasons[0]
    assert "Known to 0.2 kT so far: " in verdict.notes[0]


def test_a_run_with_too_many_states_is_not_converged():
    rng = np.random.default_rng(1)
    run = run_of({f"t{k}": angles(rng, ROTAMERS[rotamers(rng, 5000, 2)]) for k in range(10)})
    assert len(run.states()) == 1000
    assert "New states still appear" in str(run.verdict())


def test_a_torsion_that_never_turned_or_turned_once_is_not_converged(run):
    rng, count = np.random.default_rng(1), len(run.times)
    columns = dict(zip("abcd", run.cv_values.T, strict=False))
    stuck = run_of(columns | {"omega": angles(rng, np.full(count, math.pi))})
    assert "of omega, where other wells may lie" in stuck.verdict().reasons[0]
    omega = np.interp(np.arange(count), [30_000, 30_020, 30_300, 30_320], [math.pi, 0, 0, -math.pi])
    once = run_of(columns | {"omega": angles(rng, omega)})
    assert "Few crossings" in str(once.verdict()) and not once.verdict()


def conformers(text, wells):
    """Return the states of a molecule whose torsions visit these wells, in degrees, evenly."""
    topology, rng = molecule(text), np.random.default_rng(1)
    cvs, count = ms.cv.torsions(topology), 30_000
    columns = {
        cv.name: angles(rng, np.radians(own)[rotamers(rng, count, 1, len(own))])
        for cv, own in zip(cvs, wells, strict=True)
    }
    space = Space.of_particles(Particles([a.element.symbol for a in topology.atoms]), topology)
    coordinates = Coordinates(space.only(()), np.zeros((count, 9)))
    analysis = Analysis.of(
        Samples.of(
            columns, list(columns), domains=dict.fromkeys(columns, CIRCLE), coordinates=coordinates
        )
    )
    tables = [{"name": cv.name, "kind": "dihedral", **cv.definition.arguments()} for cv in cvs]
    context = replace(analysis.context, settings={"cv": tables})
    return ms.Run(replace(analysis, context=context)).states()


THREE, FLAT, UPRIGHT = (180, 60, -60), (0, 180), (90, -90)


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("text", "wells", "degeneracies"),
    [
        # Pentane reads the same from both ends. Its mirror images, such as g+g+ and g−g−, differ.
        ("CH3 CH2 CH2 CH2 CH3", [THREE] * 2, [2, 2, 2, 1, 1, 1]),
        ("CH3 CH2 CH2 CH2 OH", [THREE] * 2, [1] * 9),
        ("CH3 CH2 CH2 C.1 CH CH CH CH CH.1", [THREE, UPRIGHT], [2] * 3),
        ("CH3 CH2 CH2 C (O) O", [THREE, UPRIGHT], [2] * 3),
        ("CH3 CH2 CH2 C.1 CH CH CH C (F) CH.1", [THREE, UPRIGHT], [1] * 6),
        # Turning the ring turns both torsions, so syn and anti stay apart.
        ("CH3 O C.1 CH CH C (CH2 F) CH CH.1", [FLAT, UPRIGHT], [2, 2]),
        # Turning the amide also swaps its two ethyl groups.
        ("CH3 C (O) N (CH2 CH3) CH2 CH3", [FLAT, UPRIGHT, UPRIGHT], [2] * 4),
        # The two methyl groups of an isopropyl group cannot change places.
        ("CH3 CH (CH3) CH2 F", [THREE], [1] * 3),
    ],
)
def test_states_that_are_equal_by_symmetry_are_merged(text, wells, degeneracies):
    found = [state.population.value * sum(degeneracies) for state in conformers(text, wells)]
    np.testing.assert_allclose(found, degeneracies, atol=0.1)


def test_a_torsion_is_described_in_a_chemist_s_words():
    states = conformers("CH3 CH2 CH2 CH3", [THREE])
    words = {state.description.partition("° ")[2] for state in states}
    assert words == {"(trans)", "(gauche+)", "(gauche−)"}
