"""Whole runs from PLUMED's files, against the exact free energy of their potential."""

import gzip
import math

import numpy as np
import pytest
from scipy import optimize
from support import DATA, HILLS, WELL_DELTA_F, assert_near, well

import metashus as ms
from metashus.cli.main import cli

RUNS = DATA / "plumed-runs"
LONG_HILLS, LONG_COLVAR = RUNS / "long-run/HILLS.gz", RUNS / "long-run/COLVAR.gz"
X = np.linspace(-2.5, 2.5, 5000)
SIDES = ("p.x < 0", "p.x > 0")


def along_x(x):
    return 8 * (x * x - 1) ** 2 + x


def exact_difference(extra=0.0):
    weights = np.exp(-along_x(X) - extra)
    return math.log(weights[X < 0].sum() / weights[X > 0].sum())


def lines_of(path):
    lines = gzip.decompress(path.read_bytes()).decode().splitlines(keepends=True)
    return [line for line in lines if line[0] == "#"], [line for line in lines if line[0] != "#"]


def table(path, columns, constants=""):
    header = f"#! FIELDS {' '.join(columns)}{constants}"
    np.savetxt(path, np.column_stack([*columns.values()]), "%.10g", header=header, comments="")
    return path


def test_rows_that_a_condition_chose_are_doubted_and_a_few_gaps_or_a_new_stride_are_not(tmp_path):
    rows = ms.read_colvar(LONG_COLVAR)
    number = np.arange(len(rows["time"]))

    def doubts_with(kept):
        path = table(tmp_path / "COLVAR", {name: rows[name][kept] for name in ("time", "p.x")})
        return [r for r in ms.load_plumed(LONG_HILLS, path, kT=1).verdict().reasons if "gaps" in r]

    with pytest.warns(ms.MetashusWarning, match="UPDATE_IF"):
        (doubt,) = doubts_with(rows["p.x"] < 1)
    assert f"lacks {np.mean(rows['p.x'] >= 1):.0%} of its rows" in doubt
    assert not doubts_with(number * 100 // len(number) % 10 != 5)
    assert not doubts_with((number < len(number) / 2) | (number % 3 == 0))


def hills_table(path, hills, times):
    columns = {"time": times, "p.x": hills.centres[:, 0], "sigma_p.x": hills.widths[:, 0]}
    columns |= {"height": hills.heights, "biasf": hills.bias_factors}
    return table(path, columns, "\n#! SET multivariate false")


def delta_f(run, sides=SIDES):
    return run.free_energy().difference(*sides)


@pytest.fixture(scope="module")
def long_run():
    return ms.load_plumed(LONG_HILLS, LONG_COLVAR, kT=1)


@pytest.mark.parametrize("colvar", [None, LONG_COLVAR], ids=["hills", "both"])
def test_a_long_run_gives_the_exact_difference_minima_and_barrier(colvar):
    run = ms.load_plumed(LONG_HILLS, colvar, kT=1)
    surface = run.free_energy()
    left, top, right = (
        optimize.brentq(lambda x: 32 * x * (x * x - 1) + 1, x - 0.3, x + 0.3) for x in (-1, 0, 1)
    )
    for found, exact in (
        (delta_f(run), exact_difference()),
        (surface.barrier("A", "B"), along_x(top) - along_x(left)),
    ):
        assert abs(found.value - exact) < 3 * found.error < 0.6
    for basin, exact in zip(surface.basins(), (left, right), strict=True):
        assert abs(basin.position[0] - exact) < 3 * basin.position_error[0] < 0.06
    assert run.verdict().converged and "confirm the temperature" in " ".join(run.assumptions)


def test_rows_are_reweighted_onto_another_column(long_run):
    projected = ms.load_plumed(LONG_HILLS, LONG_COLVAR, kT=1, cvs="p.y")
    for surface in (projected.free_energy(), long_run.free_energy(along="p.y")):
        y = surface.axes[0][:, None]
        exact = np.exp(-along_x(X) - 4 * (y - 0.3 * X) ** 2).sum(axis=1)
        exact, low = exact / exact.sum(), exact > exact.max() * math.exp(-3)
        misses = np.log(surface.probabilities[low] / exact[low])
        # Errors come from ten batches, so one point in a hundred misses by over three of them.
        scores = np.abs(misses) / surface.error[low]
        assert low.sum() > 30 and np.sum(scores > 3) <= 1 and np.mean(scores**2) < 1.5**2
        assert np.median(surface.error[low]) < 0.2
    assert projected.transient == long_run.transient


@pytest.mark.parametrize("kernels", [None, "KERNELS", "STATE"])
def test_a_short_run_of_opes_is_not_converged(kernels):
    run = ms.load_plumed(kernels and RUNS / f"opes/{kernels}.gz", RUNS / "opes/COLVAR.gz", kT=1)
    assert not run.verdict().converged and "Few crossings" in str(run.verdict())
    np.testing.assert_allclose(run.log_weights, ms.read_colvar(RUNS / "opes/COLVAR.gz")["o.bias"])


def test_a_state_alone_gives_the_last_bias_and_no_error_bars():
    run, rows = (
        ms.load_plumed(RUNS / "opes/STATE.gz", kT=1),
        ms.read_colvar(RUNS / "opes/COLVAR.gz"),
    )
    at_the_end = np.interp(rows["p.x"][-1], run.axes[0], run.bias)
    assert at_the_end == pytest.approx(rows["o.bias"][-1], abs=0.02)
    assert math.isnan(delta_f(run).error) and "no error bars" in str(run.verdict())


def test_the_offset_is_plumeds_rct_on_plumeds_grid(tmp_path):
    rows = ms.read_colvar(RUNS / "rct/COLVAR.gz")
    bare = table(tmp_path / "COLVAR", {name: rows[name] for name in ("time", "p.x")})
    grid = ms.CV("p.x", (-2.5, 2.5), bins=250)
    run = ms.load_plumed(RUNS / "rct/HILLS.gz", bare, kT=1, cvs=grid)
    np.testing.assert_allclose(run.frame_bias, rows["metad.bias"], atol=0.005)
    np.testing.assert_allclose(run.bias_offset[1::2], rows["metad.rct"][1::2], atol=2e-5)
    np.testing.assert_allclose(run.log_weights, rows["metad.rbias"], atol=0.005)


def test_walls_are_taken_out_unless_they_are_said_to_stay():
    files = RUNS / "wall/HILLS.gz", RUNS / "wall/COLVAR.gz"
    free, held = (ms.load_plumed(*files, kT=1, bias=bias) for bias in (None, "m.bias"))
    by_the_wall = exact_difference(20 * np.maximum(X - 0.9, 0) ** 2) - exact_difference()
    assert_near(delta_f(free), exact_difference(), most=0.2)
    # Both come from the same rows, so only the wall's mean over some 2,000 of them is uncertain.
    assert delta_f(held).value - delta_f(free).value == pytest.approx(by_the_wall, abs=0.04)
    assert "w.bias" in free.assumptions[0]


def test_a_restart_that_sets_the_time_back_reads_as_the_unbroken_run(long_run, tmp_path):
    hills, rows = ms.read_hills(LONG_HILLS), ms.read_colvar(LONG_COLVAR)
    rows["time"] = rows["time"] - 2000 * (rows["time"] > 3000)
    hills_table(tmp_path / "HILLS", hills, hills.times - 2000 * (hills.times > 3000))
    run = ms.load_plumed(tmp_path / "HILLS", table(tmp_path / "COLVAR", rows), kT=1)
    np.testing.assert_allclose(run.log_weights, long_run.log_weights, atol=1e-6)
    assert delta_f(run).value == pytest.approx(delta_f(long_run).value)
    assert "1 restart" in run.assumptions[0]


def test_the_parts_of_a_run_may_be_files_of_their_own(long_run, tmp_path):
    header, rows = lines_of(LONG_HILLS)
    for name, some in (("late", rows[1500:]), ("early", rows[:1500])):
        (tmp_path / name).write_text("".join(header + some))
    run = ms.load_plumed([tmp_path / "late", tmp_path / "early"], LONG_COLVAR, kT=1)
    np.testing.assert_array_equal(run.log_weights, long_run.log_weights)
    with pytest.raises(ms.MetashusError, match="Hills are missing"):
        ms.load_plumed(tmp_path / "late", LONG_COLVAR, kT=1)


def test_walkers_that_share_their_hills_through_files_add_up_to_plumeds_sum():
    folder = DATA / "plumed/two-walkers"
    angle = ms.CV("ang", (-math.pi, math.pi), bins=60, periodic=True)
    run = ms.load_plumed(sorted(folder.glob("HILLS.*")), kT=0.5, cvs=angle)
    np.testing.assert_allclose(run.bias, -0.8 * np.loadtxt(folder / "fes.dat")[:, 1], atol=1e-6)
    assert run.settings["walkers"] == 2 and "confirm the temperature" in run.assumptions[-1]


def test_a_run_that_is_still_being_written_is_read_as_far_as_both_files_go(long_run, tmp_path):
    for path, count in ((LONG_HILLS, 3000), (LONG_COLVAR, 7000)):
        header, rows = lines_of(path)
        (tmp_path / path.stem).write_text("".join(header + rows[:count]) + rows[count][:14])
    with pytest.warns(ms.MetashusWarning, match="cut short"):
        run = ms.load_plumed(tmp_path / "HILLS", tmp_path / "COLVAR", kT=1)
    assert run.times[-1] == 3001 * 1.25
    np.testing.assert_allclose(run.log_weights, long_run.log_weights[: run.steps], atol=0.02)


@pytest.mark.long_except("tempered", "untempered")
@pytest.mark.statistical
@pytest.mark.parametrize(
    ("method", "walkers"),
    [
        (ms.WellTempered(bias_factor=10, height=0.2, pace=50), 1),
        (ms.WellTempered(bias_factor=10, height=0.2, pace=150), 3),
        (ms.WellTempered(bias_factor=math.inf, height=0.05, pace=50), 1),
    ],
    ids=["tempered", "walkers", "untempered"],
)
def test_our_own_run_reads_back_with_its_difference_and_error(method, walkers, tmp_path):
    ours = well(method, HILLS, walkers=walkers, stride=50, output=tmp_path).run(300_000)
    expected = delta_f(ours, ("x < 0", "x > 0"))
    for colvar in (None, tmp_path / "COLVAR"):
        run = ms.load_plumed(tmp_path / "HILLS", colvar, kT=1)
        found = delta_f(run, ("x < 0", "x > 0"))
        assert abs(found.value - expected.value) < expected.error / 5 < 0.2 / 5
        assert abs(found.error - expected.error) < expected.error / 4
        assert run.settings["walkers"] == walkers and np.allclose(run.axes, ours.axes)


@pytest.mark.statistical
@pytest.mark.parametrize("method", [ms.OPES(barrier=14, pace=100), ms.Auto(barrier=14)], ids=repr)
def test_our_own_runs_with_no_hills_read_back_with_their_weights(method, tmp_path):
    ours = well(method, HILLS, stride=25, output=tmp_path).run(200_000)
    names = ("KERNELS", "STATE") if isinstance(method, ms.OPES) else ()
    for kernels in (None, *(tmp_path / name for name in names)):
        run = ms.load_plumed(kernels, tmp_path / "COLVAR", kT=1)
        np.testing.assert_allclose(run.log_weights, ours.log_weights, atol=1e-7)
        assert_near(delta_f(run, ("x < 0", "x > 0")), WELL_DELTA_F, most=0.2)
        assert "temperature" not in str(run.verdict())


@pytest.mark.statistical
def test_a_slow_column_that_was_not_biased_is_a_hidden_motion(tmp_path):
    random = np.random.default_rng(1)
    state = np.cumsum(random.random(20_000) < 1e-3) % 2
    columns = {"time": np.arange(20_000), "s": random.normal(state, 1.0)}
    columns |= {"noise": random.normal(size=20_000), "gate": random.normal(state, 0.2)}
    run = ms.load_plumed(colvar=table(tmp_path / "COLVAR", columns), kT=1, cvs="s", bias=[])
    assert run.hidden_motion().name == "gate" and "Bias it too" in str(run.verdict())


def test_a_bias_that_is_no_wall_is_asked_about_and_either_answer_works(long_run, tmp_path):
    rows = ms.read_colvar(LONG_COLVAR)
    colvar = table(tmp_path / "COLVAR", rows | {"tilt.bias": rows["p.x"]})
    with pytest.raises(ms.MetashusError, match=r"bias=\['metad.bias', 'tilt.bias'\]"):
        ms.load_plumed(LONG_HILLS, colvar, kT=1)
    kept = ms.load_plumed(LONG_HILLS, colvar, kT=1, bias=["metad.bias"])
    assert delta_f(kept) == delta_f(long_run)
    removed = ms.load_plumed(LONG_HILLS, colvar, kT=1, bias=["metad.bias", "tilt.bias"])
    assert_near(delta_f(removed), 0, most=0.25)


@pytest.mark.parametrize(
    ("hills", "colvar", "options", "message"),
    [
        ("long-run/HILLS", "long-run/COLVAR", {"cvs": "p.z"}, "no column 'p.z'"),
        ("long-run/HILLS", None, {"cvs": "p.y"}, "give the run's COLVAR file too"),
        (None, "long-run/COLVAR", {}, r"no c\(t\)"),
        ("long-run/HILLS", None, {"kT": 1.1}, "were tempered at kT = 1 "),
        ("opes/KERNELS", "opes/COLVAR", {"kT": 2.5}, "KERNELS shows kT = 1 "),
        ("long-run/HILLS", "rct/COLVAR", {}, "two different runs"),
        ("opes/KERNELS", "long-run/COLVAR", {}, "two different runs"),
        ("long-run/HILLS wall/HILLS", None, {}, "files are of different runs"),
        ("long-run/HILLS opes/KERNELS", None, {}, "Give one run's"),
        ("opes/KERNELS opes/KERNELS", None, {}, "Give each file once"),
        (None, "opes/COLVAR opes/COLVAR", {}, "Give each file once"),
        (None, "long-run/HILLS", {}, "no COLVAR file"),
        (None, None, {}, "No file was given"),
    ],
)
def test_files_that_do_not_fit_are_refused_with_the_cause(hills, colvar, options, message):
    paths = (names and [RUNS / f"{n}.gz" for n in names.split()] for names in (hills, colvar))
    with pytest.raises(ms.MetashusError, match=message):
        ms.load_plumed(*paths, **{"kT": 1} | options)


def test_a_wrong_temperature_shows_in_the_weights_of_a_colvar_file(long_run, tmp_path):
    columns = {"time": long_run.times, "p.x": long_run.cv_values[:, 0]}
    columns |= {"m.bias": long_run.frame_bias, "m.rbias": long_run.log_weights}
    with pytest.warns(ms.MetashusWarning, match="temperature may be wrong"):
        run = ms.load_plumed(colvar=table(tmp_path / "COLVAR", columns), temperature=300)
    assert not run.verdict().converged


def test_the_command_tells_the_files_apart_and_writes_a_report(tmp_path, capsys):
    report, table = tmp_path / "report.html", tmp_path / "fes.csv"
    arguments = [LONG_COLVAR, LONG_HILLS, "--kt", 1, "-o", report, "--fes", table]
    cli.main(["analyze", *map(str, arguments)], standalone_mode=False)
    printed, page = capsys.readouterr().out, report.read_text(encoding="utf-8")
    assert "Converged" in printed and "A → B" in printed and table.stat().st_size > 1000
    assert page.index("Converged") < page.index("transition state at") < page.index("<img")
    asked = ["--between", "p.x < 0", "p.x > 0", "--tolerance", "0.001"]
    cli.main(["analyze", *map(str, arguments), *asked], standalone_mode=False)
    printed = capsys.readouterr().out
    assert "round trips between them" in printed and "under 0.001 is needed" in printed
    with pytest.raises(ms.MetashusError, match="Give --kt 1,"):
        cli.main(["analyze", str(LONG_HILLS), "--temperature", "300"], standalone_mode=False)


def test_the_files_unit_gives_a_temperature_its_meaning_and_names_the_results():
    kelvin = 4.184 / 0.00831446261815324  # kT is 1 kcal/mol.
    surface = ms.load_plumed(LONG_HILLS, temperature=kelvin, unit="kcal/mol").free_energy()
    assert surface.energy_unit == "kcal/mol"
    assert_near(surface.in_units("kJ/mol").difference(*SIDES), 4.184 * exact_difference(), most=1)


def test_a_cv_that_is_named_as_a_bias_is_pointed_out():
    with pytest.warns(ms.MetashusWarning, match="For a CV, use cvs="):
        run = ms.load_plumed(LONG_HILLS, LONG_COLVAR, kT=1, bias="p.y")
    assert any("p.y is taken out" in line for line in run.assumptions)


def test_the_bias_of_opes_cannot_be_left_in():
    with pytest.raises(ms.MetashusError, match=r"Give bias=\['\w+\.bias'\]"):
        ms.load_plumed(RUNS / "opes/KERNELS.gz", RUNS / "opes/COLVAR.gz", kT=1, bias=[])


def test_a_few_cells_off_the_shore_of_a_map_are_no_basin():
    surface = ms.load_plumed(LONG_HILLS, LONG_COLVAR, kT=1, cvs="p.x,p.y").free_energy()
    assert [round(basin.position[0]) for basin in surface.basins()] == [-1, 1]


def test_of_several_states_the_latest_counts_in_whichever_order(tmp_path):
    sim = well(ms.OPES(barrier=14, pace=100), HILLS, stride=25, output=tmp_path)
    sim.run(2000)
    early, late = (tmp_path / "STATE").rename(tmp_path / "bck.last.STATE"), tmp_path / "STATE"
    sim.run(8000)
    expected = ms.load_plumed(late, kT=1).bias
    for paths in ([early, late], [late, early]):
        np.testing.assert_array_equal(ms.load_plumed(paths, kT=1).bias, expected)
