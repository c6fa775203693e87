"""Lengths as times, wall times, signals, continued runs and progress lines."""

import itertools
import re
import signal
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from openmm import unit
from support import TEMPERED, assert_same_run, particle, well

import metashus as ms
from metashus.base.progress import Counter
from metashus.drivers import deadline, stepping
from metashus.drivers.driver import engine_of
from metashus.drivers.parallel import Task, execute

SIDES = ("x < 0", "x > 0")
QUESTION = {"between": SIDES, "tolerance": 0.1}
HILLS_ON_OPENMM = ms.WellTempered(bias_factor=5, height=1, pace=50)


@pytest.fixture
def clock(monkeypatch):
    """A wall clock on which a chunk of 20,000 steps takes 10 s, and nothing else takes time."""
    now = SimpleNamespace(seconds=0.0)

    def advance_to(batch, *arguments):
        real_advance_to(batch, *arguments)
        now.seconds += 10

    real_advance_to = stepping.Batch.advance_to
    monkeypatch.setattr(stepping.Batch, "advance_to", advance_to)
    monkeypatch.setattr(stepping, "chunk_lengths", lambda *_: itertools.repeat(20_000))
    monkeypatch.setattr(deadline, "time", SimpleNamespace(monotonic=lambda: now.seconds))
    return now


def test_a_length_may_be_a_time_wherever_steps_are_asked_for():
    sim = particle(HILLS_ON_OPENMM)
    assert sim.run("0.3 ps").steps == 150
    assert sim.run(100 * unit.femtosecond).steps == 200
    assert sim.run(to="0.001 ns").steps == 500
    assert sim.run("10").steps == sim.run(0).steps == 510
    assert ms.run_ensemble(sim, "0.2 ps", 2)[1].steps == 100
    with pytest.warns(ms.MetashusWarning, match="had not exited"):
        assert ms.exit_times(sim, "x0 > 1", 1, max_steps="0.2 ps").steps.tolist() == [100]


def test_a_time_that_is_no_whole_number_of_steps_is_refused_and_its_advice_works():
    sim = particle(HILLS_ON_OPENMM)
    with pytest.raises(ms.MetashusError, match=r"no whole number of steps: it is 50\.5") as error:
        sim.run("101 fs")
    assert sim.run(re.search(r"which is '(.*)'", str(error.value))[1]).steps == 51


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({}, {"steps": "10 ns"}, "this model has no units"),
        ({"kT": None, "temperature": 300}, {"steps": "10 ns"}, "Monte Carlo move takes no time"),
        ({}, {"steps": "10 nm"}, "wrong units"),
        ({}, {"steps": 10, "to": 20}, "either steps"),
        ({}, {"steps": 10, "wall_time": 60}, "wall_time=60 has no unit"),
        ({}, {"until_converged": "yes"}, "not true, false or a table"),
        ({}, {"until_converged": {"tolerence": 1}}, "Did you mean 'tolerance'"),
        ({}, {"until_converged": {"between": ("x < 0", "q > 0")}}, "'q'"),
        ({}, {}, "needs the number of steps"),
    ],
)
def test_an_unusable_length_or_limit_is_refused_before_any_step(options, arguments, message):
    sim = well(**options)
    with pytest.raises(ms.MetashusError, match=message):
        sim.run(**arguments)
    assert sim.steps == 0


def test_a_run_stops_before_its_wall_time_and_then_does_the_rest(clock):
    sim = well()
    with pytest.warns(ms.MetashusWarning, match=r"wall time is nearly over.*sim\.run\(\)"):
        stopped = sim.run(300_000, wall_time="1 min")
    assert 30 <= clock.seconds < 60 and stopped.steps == sim.steps and not sim.finished
    assert_same_run(sim.run(), well().run(300_000))
    assert sim.finished


def test_a_wall_time_alone_is_a_length(clock):
    with pytest.warns(ms.MetashusWarning, match="Stopped after 80,000 steps"):
        well().run(wall_time="1 min")
    with pytest.warns(ms.MetashusWarning, match="left no time for a step"):
        assert well().run(100, wall_time="0.1 s").steps == 0


@pytest.mark.long_except("False")
@pytest.mark.parametrize("until_converged", [False, QUESTION])
def test_a_script_that_is_run_again_and_again_makes_the_run_of_one_job(
    tmp_path, clock, until_converged
):
    def job(folder, **limit):
        sim = well(stride=20, output=tmp_path / folder, resume=True)
        run = sim.run(to=1e6, until_converged=until_converged, **limit)
        return run, sim.finished

    whole, _ = job("whole")
    assert (whole.steps < 1e6) == bool(until_converged)
    for jobs in itertools.count(1):
        with warnings.catch_warnings(action="ignore"):
            pieces, finished = job("pieces", wall_time="1 min")
        if finished or jobs > 50:
            break
    assert 5 < jobs <= 50
    assert_same_run(pieces, whole)
    assert_same_run(job("pieces")[0], whole)
    assert_same_run(ms.resume(tmp_path / "pieces").run(), whole)
    for name in ("frames.bin", "COLVAR", "fes.dat"):
        assert (tmp_path / "pieces" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": ms.WellTempered(bias_factor=10, height=0.3, pace=3)}, "height was 0.2, and"),
        ({"barrier": 9}, "barrier was 10"),
        ({"seed": 2}, "seed was 1, and is now 2"),
        ({"kT": 2}, "kT was 1"),
        ({"stride": 5}, "stride was 1000, and is now 5"),
        ({"overwrite": True}, "Give one"),
    ],
)
def test_other_settings_cannot_continue_a_run(tmp_path, change, message):
    well(TEMPERED, output=tmp_path).run(2000)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ms.MetashusError, match=message):
        well(output=tmp_path, resume=True, **change)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_a_folder_refuses_a_question_that_it_cannot_store(tmp_path):
    with pytest.raises(ms.MetashusError, match="cannot store the state"):
        well(output=tmp_path).run(until_converged={"between": (lambda x: x < 0, "x > 0")})
    with pytest.warns(ms.MetashusWarning, match="never given a length"):
        assert ms.resume(tmp_path).run().steps == 0


def test_a_continued_run_keeps_the_seed_that_was_drawn(tmp_path):
    first = well(seed=None, stride=10, output=tmp_path, resume=True).run(1000)
    second = well(seed=None, stride=10, output=tmp_path, resume=True).run(to=3000)
    assert_same_run(second, well(seed=first.seed, stride=10).run(3000))


def test_a_molecule_continues_and_notices_another_system(tmp_path):
    def molecule(**options):
        return particle(HILLS_ON_OPENMM, stride=50, **options)

    molecule(output=tmp_path, resume=True).run(to=200)
    with pytest.raises(ms.MetashusError, match=r"the digest of openmm-system\.xml was"):
        molecule(output=tmp_path, resume=True, mass=13)
    with pytest.warns(ms.MetashusWarning, match="goes on from its checkpoint"):
        sim = molecule(output=tmp_path, resume=True, positions=[[-1.001, 0, 0]])
    assert_same_run(sim.run(to=500), molecule().run(500))


@pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="Windows has no SIGUSR1.")
def test_sigusr1_ends_the_call_and_not_the_process(tmp_path, monkeypatch):
    def lengths(*_):
        yield 1000
        signal.raise_signal(signal.SIGUSR1)
        yield from itertools.repeat(1000)

    monkeypatch.setattr(stepping, "chunk_lengths", lengths)
    with pytest.warns(ms.MetashusWarning, match="SIGUSR1. Go on with: metashus resume"):
        assert well(stride=10, output=tmp_path).run(5000).steps == 2000
    monkeypatch.undo()
    assert_same_run(ms.resume(tmp_path).run(), well(stride=10).run(5000))


def test_progress_lines_have_time_speed_time_left_and_transitions(monkeypatch, capsys):
    monkeypatch.setenv("METASHUS_PROGRESS", "1e-9")
    run = well(stride=10).run(100_000)
    last = capsys.readouterr().err.splitlines()[-1]
    found = re.search(r"100,000 of 100,000 steps \(100%\), [\d,]+ steps/s, (\d+) transitions", last)
    x = run.cv_values[:, 0]
    crossings = np.count_nonzero(np.diff(x[np.abs(x) > 0.6] > 0))
    assert crossings > 20 and int(found[1]) == pytest.approx(crossings, rel=0.2)
    monkeypatch.setattr(stepping, "chunk_lengths", lambda *_: itertools.repeat(100))
    particle(HILLS_ON_OPENMM).run("0.8 ps")
    pattern = r"0\.4 ps of 0\.8 ps \(50%\), [\d.,]+ [pnµ]s/day, [\d.]+ s left, 0 transitions"
    assert re.search(pattern, capsys.readouterr().err)


def test_the_speed_of_tasks_leaves_out_their_first_chunk(monkeypatch, capsys):
    monkeypatch.setenv("METASHUS_PROGRESS", "1")
    now = [0.0]
    monkeypatch.setattr("metashus.base.progress.time.monotonic", lambda: now[0])

    def compile_and_run(engine, tick):
        for now[0] in (100, 102):
            tick(50)

    execute([Task(compile_and_run, engine_of(well()), (), 200)], 1, None, Counter("step"))
    assert "100 of 200 steps (50%), 25 steps/s" in capsys.readouterr().err.splitlines()[0]


@pytest.mark.parametrize("executor", [None, ThreadPoolExecutor(1)])
def test_an_ensemble_writes_progress_lines(monkeypatch, capsys, executor):
    monkeypatch.setenv("METASHUS_PROGRESS", "1e-9")
    ms.run_ensemble(well(), 20_000, 2, executor=executor)
    pattern = r"of 40,000 steps \(100%\).*replica \d has made \d+ transitions? in 20,000 steps"
    assert re.search(pattern, capsys.readouterr().err)
    monkeypatch.setenv("METASHUS_PROGRESS", "0")
    ms.run_ensemble(well(), 20_000, 2, executor=executor)
    assert not capsys.readouterr().err
