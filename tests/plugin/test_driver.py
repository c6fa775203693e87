"""The action under plumed driver, against PLUMED's own actions and against `Bias`."""

import math
import shutil

import numpy as np
import pytest
from engines import HILLS, POSITIONS, drive, driven_forces, plugin, program, walk
from support import long_unless

import metashus as ms

ONE_CV = f"ARG=p.x MONITOR=q.x TEMP=300 {HILLS}"
PRINT = "\nPRINT ARG=b.bias FILE=printed FMT=%.14g"
#: Three coordinates of which the second is periodic, and the third takes whole numbers.
VALUES = (
    POSITIONS
    + "x: COMBINE ARG=p.x PERIODIC=NO\ny: COMBINE ARG=p.y PERIODIC=-1,1\n"
    + "z: COMBINE ARG=p.z PERIODIC=NO\nw: COMBINE ARG=q.x PERIODIC=NO\n"
)
TEMPERED, WORDS = (
    ms.WellTempered(bias_factor=8, height=0.3, pace=10),
    "HEIGHT=0.3 BIASFACTOR=8 PACE=10",
)
X, Y = ms.CV("x", (-1, 1.5), sigma=0.2, wall=7), ms.CV("y", (-1, 1), sigma=0.15, periodic=True)
EDGES = [-math.inf, -1, -0.2, 0, 1.3, math.inf]
#: The keywords, and the arguments of the same `Bias`.
CASES = {
    "hills": (f"ARG=x,y SIGMA=0.2,0.15 GRID_MIN=-1 GRID_MAX=1.5 WALL=7 {WORDS}", [X, Y], TEMPERED),
    "three": (
        "ARG=x,y,z GRID_MIN=-1,-1,-2 GRID_MAX=1,1,1 BARRIER=20 PACE=5",
        [ms.CV("x", (-1, 1)), ms.CV("y", (-1, 1), periodic=True), ms.CV("z", (-2, 1))],
        ms.Auto(20, pace=5),
    ),
    "bins": (
        "ARG=x,y GRID_MIN=-1 GRID_MAX=1 GRID_BIN=7,5 METHOD=shus ALPHA=0.7 FLOOR=0.01 PACE=3",
        [ms.CV("x", (-1, 1), bins=7), ms.CV("y", (-1, 1), bins=5, periodic=True)],
        ms.SHUS(alpha=0.7, floor=0.01, pace=3),
    ),
    "edges": (
        "ARG=x,y EDGES1=-inf,-1,-0.2,0,1.3,inf EDGES2=-1,0.5,0.6,1 METHOD=shus RHO={sqrt(t)}",
        [ms.CV("x", edges=EDGES), ms.CV("y", edges=[-1, 0.5, 0.6, 1], periodic=True)],
        ms.SHUS(rho="sqrt(t)"),
    ),
    "stepwise": (
        "ARG=x,y,z EDGES1=-1,0,0.3,1 GRID_BIN=4 GRID_MIN=-1 GRID_MAX=1 VALUES3=-2,-1,0,1,2 "
        "STEPWISE METHOD=wang-landau GAMMA=0.5 PACE=2 WALL=3,0,0",
        [
            ms.CV("x", edges=[-1, 0, 0.3, 1], wall=3),
            ms.CV("y", (-1, 1), bins=4, periodic=True),
            ms.CV("z", values=range(-2, 3)),
        ],
        ms.WangLandau(gamma=0.5, pace=2),
    ),
    "opes": (
        "ARG=y SIGMA=0.15 METHOD=opes BARRIER=20 PACE=20 EXPLORE",
        [Y],
        ms.OPES(20, pace=20, explore=True),
    ),
    "static": ("ARG=y SIGMA=0.15 METHOD=static BIAS={3*cos(pi*y)}", [Y], ms.Static("3*cos(pi*y)")),
    "parallel": (
        "ARG=x,y,z,w GRID_MIN=-1 GRID_MAX=1 BARRIER=20 PACE=5",
        [ms.CV(name, (-1, 1), periodic=name == "y") for name in "xyzw"],
        ms.Auto(20, pace=5),
    ),
}


def printed(folder, name="printed"):
    return np.loadtxt(folder / name)[:, 1]


def follow(bias, values):
    """The energy and the slopes that a loop would feel at each step."""
    felt = [bias.evaluate(values[0])]
    for row in values[1:]:
        felt.append(bias.evaluate(row))
        bias.update(row)
    return (np.array(each) for each in zip(*felt, strict=True))


def compare_with_plumeds_own(tmp_path, theirs, ours, units=""):
    path, results = walk(1000), []
    for action in (theirs, ours):
        drive(tmp_path, f"{units}{POSITIONS}b: {action}{PRINT}", path)
        results.append((printed(tmp_path), driven_forces(tmp_path)))
    (energies, forces), (our_energies, our_forces) = results
    assert energies.max() > 1
    # With five points for each sigma, a cubic is right to 0.1% of a hill, and its slope to 2%.
    # PBMETAD does not lower its Gaussians to zero at their cut-off, as METAD does and we do. The
    # hills that reach a point are together about three times as high as the bias there.
    tolerance = 2e-3 + 3 * math.exp(-6.25) * theirs.startswith("PBMETAD")
    assert np.abs(our_energies - energies).max() < tolerance * energies.max()
    assert np.abs(our_forces - forces).max() < 2e-2 * np.abs(forces).max()
    return path, our_energies


@pytest.mark.long_except("metad")
@pytest.mark.parametrize(
    ("other", "named"),
    [
        ("m: METAD ARG=q.x TEMP=300 SIGMA=0.1 HEIGHT=0.3 PACE=10", "METAD m"),
        ("t: TIME\nc: CUSTOM ARG=t,q.x FUNC=x*y PERIODIC=NO\nBIASVALUE ARG=c", "TIME t"),
        ("RESTRAINT ARG=q.x AT=0 KAPPA=1\nt: TIME\nPRINT ARG=t FILE=times", ""),
    ],
    ids=["metad", "time", "fixed"],
)
def test_another_bias_that_changes_with_time_is_named_in_the_log_and_the_verdict(
    tmp_path, other, named
):
    log = drive(tmp_path, f"{POSITIONS}b: METASHUS {ONE_CV}\n{other}", walk(300))
    for text in log, str(ms.load(tmp_path / "run").verdict()):
        assert (f"{named} may bias the system" in text) == bool(named)


def test_the_bias_and_the_forces_are_those_of_metad(tmp_path):
    theirs = "METAD ARG=p.x TEMP=300 SIGMA=0.1 HEIGHT=0.3 BIASFACTOR=8 PACE=10"
    path, energies = compare_with_plumeds_own(tmp_path, theirs, f"METASHUS {ONE_CV} FILE=HILLS")
    ours, plumeds = (np.loadtxt(tmp_path / name) for name in ("HILLS", "bck.0.HILLS"))
    assert (tmp_path / "HILLS").is_symlink()
    np.testing.assert_allclose(ours, plumeds, rtol=1e-3, atol=1e-9)
    run = ms.load(tmp_path / "run")
    assert run.steps == 1000
    np.testing.assert_allclose(run.times, 0.002 * np.arange(100, 1001, 100))
    np.testing.assert_array_equal(run.values("q.x"), path[100::100, 3])
    np.testing.assert_allclose(run.frame_bias, energies[100::100], atol=1e-12)


@pytest.mark.long
@pytest.mark.parametrize(
    ("units", "own", "flag"),
    [("", "PBMETAD", "PARALLEL"), ("UNITS ENERGY=kcal/mol TIME=fs LENGTH=0.5\n", "METAD", "")],
)
def test_two_cvs_agree_with_plumed_also_in_parallel_and_in_other_units(tmp_path, units, own, flag):
    words = "ARG=p.x,q.y TEMP=300 SIGMA=0.2,0.3 BIASFACTOR=8 PACE=10 "
    words += "TAU=0.2" if units else "HEIGHT=0.9"
    theirs = f"{own} {words}" + " FILE=one,two" * bool(flag)
    compare_with_plumeds_own(
        tmp_path, theirs, f"METASHUS {words} GRID_MIN=-6 GRID_MAX=6 {flag}", units
    )


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_every_kind_of_axis_is_read_as_bias_reads_it(tmp_path, case):
    words, cvs, method = CASES[case]
    path = walk(2000)
    if case == "stepwise":
        path[:, 2] = path[:, 2].round()
    text = f"{VALUES}b: METASHUS {words} TEMP=300 OUTPUT_STRIDE=10{PRINT}"
    drive(tmp_path, text + "\nPRINT ARG=b.rbias FILE=rbias FMT=%.14g", path)
    columns = ["xyzw".index(cv.definition) for cv in cvs]
    bias = ms.Bias(cvs, method, temperature=300, dt=0.002, stride=10, forces=case != "stepwise")
    energies, slopes = follow(bias, path[:, columns])
    assert np.ptp(energies) > 1
    np.testing.assert_allclose(printed(tmp_path), energies, atol=1e-7)
    np.testing.assert_allclose(driven_forces(tmp_path)[:, columns], -slopes, atol=1e-6)
    run, expected = ms.load(tmp_path / "run"), bias.result()
    assert ("gives no force" in str(run.verdict())) == (case == "stepwise")
    np.testing.assert_allclose(run.log_weights, expected.log_weights, atol=1e-7)
    assert np.ptp(printed(tmp_path, "rbias")[10::10] / run.kT - run.log_weights) < 1e-7


def mpi_launcher():
    plumed = program("plumed")
    if not plugin(plumed)[0].has_mpi:
        pytest.skip("This PLUMED has no MPI.")
    return [shutil.which("mpiexec", path=plumed.parent) or program("mpiexec"), "-n", "2"]


def test_two_mpi_ranks_give_the_same_as_one(tmp_path):
    forces = []
    for k, launcher in enumerate([mpi_launcher(), ()]):
        text = f"{POSITIONS}b: METASHUS {ONE_CV} OUTPUT=run{k}"
        drive(tmp_path, text, walk(100), launcher=launcher)
        forces.append(driven_forces(tmp_path, "forces.1" if launcher else "forces"))
    assert forces[0].any()
    np.testing.assert_array_equal(*forces)
    np.testing.assert_array_equal(*(ms.load(tmp_path / f"run{k}").bias for k in (0, 1)))


@pytest.mark.long
def test_each_replica_gets_a_folder_of_its_own(tmp_path):
    launcher, path = mpi_launcher(), walk(100)
    text = f"{POSITIONS}b: METASHUS {ONE_CV}".replace("HEIGHT=0.3", "HEIGHT=@replicas:0.3,0.5")
    drive(tmp_path, text, path, "--multi", "2", launcher=launcher)
    heights = [ms.load(tmp_path / f"run.{k}").settings["method"]["height"] for k in (0, 1)]
    assert heights == [0.3, 0.5]


@pytest.mark.long
@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--multi", "2", "--debug-grex", "5"), "Replica exchange is not supported"),
        (("--trajectory-stride", "5"), "the bias needs every step"),
    ],
)
def test_a_failure_stops_all_ranks(tmp_path, options, message):
    text, launcher = f"{POSITIONS}b: METASHUS {ONE_CV}", mpi_launcher()
    assert message in drive(tmp_path, text, walk(50), *options, launcher=launcher, fails=True)


@pytest.mark.long
def test_a_monitor_that_nothing_else_needs_is_computed_for_each_frame(tmp_path):
    text = f"{POSITIONS}d: DISTANCES ATOMS1=1,2 ATOMS2=2,1 MEAN\nb: METASHUS {ONE_CV}"
    path = walk(300)
    drive(tmp_path, text.replace("q.x", "d.mean COLVAR_STRIDE=20"), path, "--initial-step", "30")
    rows = np.loadtxt(tmp_path / "run/COLVAR")
    frames = path[np.rint(rows[:, 0] / 0.002).astype(int) - 30]
    distances = np.linalg.norm(frames[:, :3] - frames[:, 3:], axis=1)
    assert len(rows) == 11 and any(np.allclose(column, distances) for column in rows.T)


def test_a_vector_is_refused_by_name(tmp_path):
    if plugin(program("plumed"))[0].version.startswith("2.9"):
        pytest.skip("PLUMED 2.9 has no vectors.")
    text = f"d: DISTANCE ATOMS1=1,2 ATOMS2=2,1\n{POSITIONS}b: METASHUS {ONE_CV}"
    assert "d is a vector" in drive(tmp_path, text.replace("q.x", "d"), walk(5), fails=True)


@pytest.mark.parametrize(
    ("words", "options", "message"),
    [
        long_unless(True, "WALKERS_MPI", (), "WALKERS_MPI is not supported"),
        long_unless(False, "SIGAM=1", (), "SIGAM is not a keyword. Did you mean 'SIGMA'?"),
        long_unless(False, "STRIDE=2", (), "STRIDE is not supported"),
        long_unless(False, "", ("--kt", "2"), "TEMP=300 disagrees with the engine's temperature"),
        long_unless(False, "", ("--trajectory-stride", "5"), "the bias needs every step"),
        long_unless(False, "OUTPUT=plumed.dat/run", (), "Cannot write to"),
    ],
)
def test_a_mistake_stops_the_engine_with_our_message(tmp_path, words, options, message):
    text = f"{POSITIONS}b: METASHUS {ONE_CV} {words}"
    output = drive(tmp_path, text, walk(20), *options, fails=True)
    assert message in output.partition("PLUMED: ERROR in METASHUS b: ")[2].partition("\n")[0]


@pytest.mark.long
def test_a_value_that_is_not_finite_stops_the_engine_and_keeps_the_run(tmp_path):
    path = np.abs(walk(300))
    path[200, 3] = -1
    text = f"{POSITIONS}s: CUSTOM ARG=q.x FUNC=sqrt(x) PERIODIC=NO\nb: METASHUS {ONE_CV}"
    output = drive(tmp_path, text.replace("MONITOR=q.x", "MONITOR=s"), path, fails=True)
    assert "s is not finite at step 200" in output
    assert ms.load(tmp_path / "run").steps == 190


@pytest.mark.long
def test_a_restart_goes_on_exactly_and_refuses_any_change(tmp_path):
    wall = "\nUPPER_WALLS ARG=p.y AT=1 KAPPA=5"
    text, path = f"{POSITIONS}b: METASHUS {ONE_CV}{wall}", walk(600)
    drive(tmp_path, text.replace("TEMP", "OUTPUT=whole TEMP"), path)
    drive(tmp_path, text, path[:334])
    rest = path[333:], "--initial-step", "333"
    assert "already holds a run" in drive(tmp_path, text, *rest, fails=True)
    for old, new, message in [
        ("HEIGHT=0.3", "HEIGHT=0.4", "height was 0.3, and is now 0.4"),
        ("ATOM=1", "ATOM=2", "p.ATOM was '1', and is now '2'"),
        ("KAPPA=5", "KAPPA=6", "KAPPA was '5', and is now '6'"),
        ("p: ", "UNITS LENGTH=A\np: ", "UNITS was"),
    ]:
        assert message in drive(tmp_path, f"RESTART\n{text}".replace(old, new), *rest, fails=True)
    drive(tmp_path, f"RESTART\n{text}\nPRINT ARG=p.z FILE=more", *rest)
    run, whole = ms.load(tmp_path / "run"), ms.load(tmp_path / "whole")
    for name in ("steps", "times", "cv_values", "log_weights", "bias"):
        np.testing.assert_array_equal(getattr(run, name), getattr(whole, name), name)


@pytest.mark.long
def test_frames_follow_an_engine_whose_checkpoint_is_newer_or_older(tmp_path):
    text, first, second = f"RESTART\n{POSITIONS}b: METASHUS {ONE_CV}", walk(1000), walk(1000, 2)
    drive(tmp_path, text, first[:301])
    drive(tmp_path, text, first[450:801], "--initial-step", "450")
    drive(tmp_path, text, second[650:], "--initial-step", "650")
    run, steps = ms.load(tmp_path / "run"), np.array([100, 200, 300, 600, 700, 800, 900, 1000])
    np.testing.assert_allclose(run.times, 0.002 * steps)
    expected = np.where(steps > 650, second[steps, 0], first[steps, 0])
    np.testing.assert_array_equal(run.values("p.x"), expected)
    assert run.steps == 10 * len(ms.read_hills(tmp_path / "run/HILLS")) == 800


@pytest.mark.long
@pytest.mark.parametrize("earlier", ["METAD", "METASHUS GRID_MIN=-3 GRID_MAX=3 OUTPUT=first"])
def test_earlier_hills_can_be_the_first_bias_in_other_units(tmp_path, earlier):
    start, path = f"UNITS ENERGY=kcal/mol\n{POSITIONS}b: ", walk(500)
    words = "FILE=HILLS ARG=p.x TEMP=300 SIGMA=0.1 HEIGHT=0.3 BIASFACTOR=8 PACE=7"
    drive(tmp_path, f"{start}{earlier} {words}{PRINT}", path)
    last = printed(tmp_path)[-1]
    drive(tmp_path, f"{start}METASHUS {ONE_CV} INITIAL_BIAS=HILLS{PRINT}", path[-1:])
    assert np.loadtxt(tmp_path / "printed")[1] == pytest.approx(last, rel=2e-3)
