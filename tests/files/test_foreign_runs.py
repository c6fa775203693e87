"""Each kind of run that PLUMED and Colvars make is analysed rightly, or refused by its name.

The folders in data/foreign hold real output, with the input that made it. Most cases are tried
both with that input and without it. The other runs are drawn here from known distributions.
"""

import gzip
import shutil
import tarfile

import numpy as np
import pytest
from scipy.special import logsumexp
from support import DATA, assert_near

import metashus as ms
from metashus.cli.main import cli

FOREIGN, LONG = DATA / "foreign", DATA / "plumed-runs/long-run"
GRID = np.linspace(-2.5, 2.5, 2001)
WELLS = 5 * (GRID**2 - 1) ** 2 + GRID
with_and_without_input = pytest.mark.parametrize("input_file", [None, False], ids=["input", "none"])


def exact_difference(energy):
    return logsumexp(-energy[GRID < 0]) - logsumexp(-energy[GRID > 0])


#: That of the potential in the folders' inputs.
DELTA_F = exact_difference(8 * (GRID**2 - 1) ** 2 + GRID)


def difference(run):
    surface = run.free_energy()
    return surface.difference(f"{surface.names[0]} < 0", f"{surface.names[0]} > 0")


def load(folder, hills="", colvar="", **options):
    paths = ([FOREIGN / folder / f"{n}.gz" for n in names.split()] for names in (hills, colvar))
    return ms.load_plumed(*paths, **{"kT": 1} | options)


def draw(energy, count, random):
    weights = np.exp(energy.min() - energy)
    return random.choice(GRID, count, p=weights / weights.sum()) + random.uniform(
        -1e-3, 1e-3, count
    )


def write(path, columns, more=""):
    count = len(next(iter(columns.values())))
    columns = {"time": np.arange(1, count + 1)} | columns
    header = f"#! FIELDS {' '.join(columns)}{more}"
    np.savetxt(path, np.column_stack([*columns.values()]), "%.6f", header=header, comments="")
    return path


def tempered_run(count, random):
    """Return the columns of well-tempered hills, the bias that each felt, and the final bias."""
    bias, rows = np.zeros(len(GRID)), []
    for _ in range(count):
        x = GRID[np.argmax(random.gumbel(size=len(GRID)) - WELLS - bias)]
        felt = np.interp(x, GRID, bias)
        rows.append((x, height := 0.3 * np.exp(-felt / 5), felt))
        bias += height * np.exp(-0.5 * ((GRID - x) / 0.1) ** 2)
    (x, heights, felt), ones = np.array(rows).T, np.ones(count)
    return {"x": x, "sigma_x": 0.1 * ones, "height": 1.2 * heights, "biasf": 6 * ones}, felt, bias


@with_and_without_input
@pytest.mark.parametrize(
    ("folder", "hills", "colvar", "name"),
    [
        ("moving-restraint", "", "COLVAR", "is a moving restraint"),
        ("abmd", "", "COLVAR", "ratchet"),
        ("maxent", "", "COLVAR", "fitted during the run"),
        ("extended", "HILLS", "COLVAR", "extended Lagrangian"),
        ("extended", "HILLS", "", "extended Lagrangian"),
        ("pbmetad", "", "COLVAR", "PBMETAD"),
        ("pbmetad", "HILLS.x", "", "PBMETAD"),
        ("pbmetad", "HILLS.x", "COLVAR", "PBMETAD"),
        ("opes-excluded", "KERNELS", "", "EXCLUDED_REGION.*Give the run's COLVAR"),
    ],
)
def test_a_run_that_cannot_be_analysed_is_refused_by_name(folder, hills, colvar, name, input_file):
    with pytest.raises(ms.MetashusError, match=name):
        load(folder, hills, colvar, input_file=input_file)


@pytest.mark.parametrize("input_file", [pytest.param(None, marks=pytest.mark.long), False])
@pytest.mark.parametrize(
    ("folder", "hills", "colvar", "most"),
    [
        ("target", "HILLS", "COLVAR", 0.25),
        ("opes-extra-bias", "KERNELS", "COLVAR", 0.8),
        ("opes-excluded", "KERNELS", "COLVAR", 1.5),
        ("interval-rct", "", "COLVAR", 0.4),
        ("colvars-grid", "out.colvars.meta.hills.traj", "out.colvars.traj", 0.4),
        ("colvars-walkers", "w0.hills.traj w1.hills.traj w2.hills.traj", "", 0.4),
    ],
)
@pytest.mark.filterwarnings("error::metashus.MetashusWarning")
def test_a_run_gives_the_exact_difference_with_no_doubt(folder, hills, colvar, most, input_file):
    run = load(folder, hills, colvar, input_file=input_file)
    assert_near(difference(run), DELTA_F, most=most)
    expected = {
        "target": "the frames are reweighted",
        "opes-extra-bias": "Ftg.bias is taken out",
        "colvars-walkers": "biasTemperature of 4 ",
    }
    assert expected.get(folder, "kT = 1") in " ".join(run.assumptions)


def test_hills_with_a_target_need_their_input_or_their_colvar():
    with pytest.raises(ms.MetashusError, match="TARGET, give the run's input"):
        load("target", "HILLS", input_file=False)
    assert_near(difference(load("target", "HILLS", kT=None)), DELTA_F, most=0.25)


def test_one_of_several_walkers_that_the_input_states_is_doubted():
    with pytest.warns(ms.MetashusWarning, match="further walkers"):
        load("colvars-walkers", "w0.hills.traj")


@pytest.mark.parametrize("centres", [np.linspace(-1.4, 1.4, 15), [-1, 1]], ids=["many", "apart"])
@pytest.mark.parametrize("bias", [None, "r.bias"])
def test_umbrella_windows_are_refused(centres, bias, tmp_path):
    random, paths = np.random.default_rng(1), []
    for k, centre in enumerate(centres):
        x = draw(WELLS + 30 * (GRID - centre) ** 2, 500, random)
        paths.append(write(tmp_path / f"COLVAR.{k}", {"x": x, "r.bias": 30 * (x - centre) ** 2}))
    with pytest.raises(ms.MetashusError, match="windows of umbrella sampling"):
        ms.load_plumed(colvar=paths, kT=1, bias=bias)


@pytest.mark.parametrize("clock", [{}, {"t": np.arange(5000)}], ids=["plain", "with a clock"])
def test_a_moving_restraint_shows_in_its_energy_alone(clock, tmp_path):
    offsets = np.random.default_rng(1).normal(0, 0.1, 5000)
    columns = {"x": np.linspace(-1, 1, 5000) + offsets, "r.bias": 50 * offsets**2} | clock
    with pytest.raises(ms.MetashusError, match="moving restraint"):
        ms.load_plumed(colvar=write(tmp_path / "COLVAR", columns), kT=1)


def test_the_moving_centre_of_a_restraint_of_colvars_is_no_second_cv(tmp_path):
    centres = np.sin(np.arange(5000) / 50)
    x = np.random.default_rng(1).normal(centres, 0.1)
    table = np.c_[range(5000), x, 50 * (x - centres) ** 2, centres]
    np.savetxt(tmp_path / "a.colvars.traj", table, header="step x E_harmonic1 x0_x")
    with pytest.raises(ms.MetashusError, match="is a moving restraint"):
        ms.load_plumed(colvar=tmp_path / "a.colvars.traj", kT=1)


@pytest.mark.parametrize("walkers", [1, 2])
def test_a_fixed_bias_is_undone_although_its_deep_basin_comes_late(walkers, tmp_path):
    random, energy, paths = np.random.default_rng(1), WELLS + GRID, []
    for k in range(walkers):
        x = np.concatenate(
            [draw(0.1 * energy + 1e3 * (side * GRID < 0), 1000, random) for side in (1, -1)]
        )
        bias = -0.9 * np.interp(x, GRID, energy)
        paths.append(write(tmp_path / f"COLVAR.{k}", {"x": x, "external.bias": bias}))
    run = ms.load_plumed(colvar=paths, kT=1)
    expected = -0.9 * np.interp(run.cv_values[:, 0], GRID, energy)
    np.testing.assert_allclose(run.log_weights, expected, atol=1e-4)


@pytest.mark.statistical
def test_a_multithermal_run_gives_no_number_where_only_hot_frames_reach(tmp_path):
    random, energy = np.random.default_rng(11), 12 * (GRID**2 - 1) ** 2 + GRID
    betas = np.geomspace(1, 0.3, 16)
    which = random.permutation(np.repeat(betas, 1200))
    x = np.empty(len(which))
    for beta in betas:
        x[which == beta] = draw(beta * energy, 1200, random)
    total = np.interp(x, GRID, energy) + random.gamma(60, 1 / which)
    log_sums = logsumexp(-np.outer(betas, energy), axis=1) - 60 * np.log(betas)
    bias = -logsumexp(-np.outer(total, betas - 1) - log_sums, axis=1)
    path = write(tmp_path / "COLVAR", {"x": x, "ene": total, "opes.bias": bias})
    run = ms.load_plumed(colvar=path, kT=1, cvs="x")
    surface = run.free_energy()
    assert_near(difference(run), exact_difference(energy), most=0.2)
    assert not surface.visited[np.abs(surface.axes[0]) < 0.2].any()
    misses = surface.values - np.interp(surface.axes[0], GRID, energy - energy.min())
    assert np.all(np.abs(misses) < 0.2 + 4 * surface.error, where=surface.visited)
    assert "one basin only" not in str(run.verdict())


def test_a_wall_stays_in_if_the_free_energy_beyond_it_is_not_seen_to_rise():
    energy = 4 * np.exp(-((GRID / 0.3) ** 2)) - 3 * np.exp(-(((GRID + 0.8) / 0.3) ** 2))
    energy += 50 * np.minimum(GRID + 1.1, 0) ** 2 + 500 * np.maximum(GRID - 1.5, 0) ** 2
    run = load("flat-beyond-wall", "HILLS", "COLVAR")
    assert_near(difference(run), exact_difference(energy), most=0.2)
    assert run.verdict().converged and "with that wall" in str(run.verdict())
    with pytest.warns(ms.MetashusWarning, match=r"cannot be taken out. Give bias=\['m.bias'\]"):
        load("flat-beyond-wall", "HILLS", "COLVAR", bias="m.bias,w.bias")
    assert difference(load("flat-beyond-wall", "HILLS", "COLVAR", bias="m.bias")) == difference(run)


@pytest.mark.statistical
@pytest.mark.parametrize("is_later_run", [False, True])
def test_rows_after_the_last_hill_are_used_under_the_frozen_bias(is_later_run, tmp_path):
    random = np.random.default_rng(1)
    hills, felt, final = tempered_run(150, random)
    x = draw(WELLS + final, 20_000, random)
    rows = {"x": x, "m.bias": np.interp(x, GRID, final)}
    if not is_later_run:
        rows = {"x": np.r_[hills["x"], x], "m.bias": np.r_[felt, rows["m.bias"]]}
    run = ms.load_plumed(write(tmp_path / "HILLS", hills), write(tmp_path / "COLVAR", rows), kT=1)
    assert run.steps == len(rows["x"])
    assert_near(difference(run), exact_difference(WELLS), most=0.08)


@pytest.mark.statistical
@pytest.mark.parametrize("stride", [1, 2], ids=["same times", "frame numbers as times"])
def test_a_bias_that_was_recomputed_from_all_the_hills_is_recognised(stride, tmp_path):
    hills, _, final = tempered_run(3000, np.random.default_rng(1))
    x = hills["x"][::stride]
    colvar = write(tmp_path / "COLVAR", {"x": x, "metad.bias": np.interp(x, GRID, final)})
    run = ms.load_plumed(write(tmp_path / "HILLS", hills), colvar, kT=1)
    assert_near(difference(run), exact_difference(WELLS), most=0.25)
    assert "is the final bias" in " ".join(run.assumptions)


def test_times_that_are_all_zero_are_refused_and_step_numbers_mend_that(tmp_path):
    hills, felt, _ = tempered_run(200, np.random.default_rng(1))
    rows, zeros = {"x": hills["x"], "m.bias": felt}, {"time": np.zeros(200)}
    paths = write(tmp_path / "HILLS", hills | zeros), write(tmp_path / "COLVAR", rows | zeros)
    for given in (paths, paths[:1]):
        with pytest.raises(ms.MetashusError, match=r"time column .* number of the step"):
            ms.load_plumed(*given, kT=1)
    run = ms.load_plumed(write(paths[0], hills), write(paths[1], rows), kT=1)
    np.testing.assert_allclose(run.frame_bias, felt, atol=1e-6)


@pytest.mark.long
def test_a_second_bias_that_changes_is_never_left_in(tmp_path):
    rows = ms.read_colvar(LONG / "COLVAR.gz")
    colvar = write(tmp_path / "COLVAR", rows | {"opes.bias": -(rows["p.y"] ** 2)})
    with pytest.raises(ms.MetashusError, match=r"Give bias=\['metad.bias', 'opes.bias'\]"):
        ms.load_plumed(LONG / "HILLS.gz", colvar, kT=1, bias="metad.bias")
    second = "\nMETAD ARG=p.y SIGMA=0.2 PACE=9 HEIGHT=1 FILE=HILLS2"
    (tmp_path / "plumed.dat").write_text((LONG / "plumed.dat").read_text() + second)
    with pytest.raises(ms.MetashusError, match="whose energy is not in these files"):
        ms.load_plumed(LONG / "HILLS.gz", input_file=tmp_path / "plumed.dat")


def test_a_bias_that_is_zero_throughout_need_not_be_taken_out(tmp_path):
    x, zeros = np.random.default_rng(1).normal(size=200), np.zeros(200)
    path = write(tmp_path / "COLVAR", {"x": x, "metad.bias": zeros, "metad.rbias": zeros})
    for bias in (None, []):
        assert not ms.load_plumed(colvar=path, kT=1, bias=bias).log_weights.any()


def test_the_opes_files_of_colvars_are_read_with_either_trajectory(tmp_path):
    folder = DATA / "plumed-runs/opes"
    kernels = shutil.copy(folder / "KERNELS.gz", tmp_path / "a.colvars.opes_metad1.kernels.dat")
    misc = shutil.copy(folder / "COLVAR.gz", tmp_path / "a.colvars.opes_metad1.misc.traj")
    rows, steps = ms.read_colvar(misc), tmp_path / "a.colvars.traj"
    columns = np.column_stack([200 * rows["time"], rows["p.x"], rows["o.bias"]])
    np.savetxt(steps, columns, header="step p.x E_opes_metad1")
    for trajectory in (misc, steps):
        run = ms.load_plumed(kernels, trajectory, kT=1)
        np.testing.assert_allclose(run.log_weights, rows["o.bias"])
    with pytest.raises(ms.MetashusError, match="engine's unit"):
        ms.load_plumed(kernels, misc, temperature=300)


def test_replicas_of_bias_exchange_are_not_pooled(tmp_path):
    rows = ms.read_colvar(FOREIGN / "interval-rct/COLVAR.gz")
    paths = [write(tmp_path / f"COLVAR.{k}", rows, f"\n#! ACTIVE 1 {k} A") for k in (1, 2)]
    with pytest.raises(ms.MetashusError, match=r"bias exchange.*files of one replica"):
        ms.load_plumed(colvar=paths, kT=1)
    assert_near(difference(ms.load_plumed(colvar=paths[0], kT=1)), DELTA_F, most=0.4)


@pytest.mark.parametrize("name", ["COLVAR", "HILLS"])
def test_a_backup_of_an_earlier_run_is_no_second_walker(name, tmp_path):
    for each in ("COLVAR", "HILLS"):
        (tmp_path / each).write_bytes(gzip.decompress((LONG / f"{each}.gz").read_bytes()))
    lines = (tmp_path / name).read_text().splitlines(keepends=True)
    (tmp_path / f"bck.0.{name}").write_text("".join(lines[:500]))
    with pytest.raises(ms.MetashusError, match=f"bck.0.{name} is PLUMED's backup.*Leave it out"):
        cli.main(["analyze", *map(str, tmp_path.iterdir()), "--kt", "1"], standalone_mode=False)


def test_files_of_other_kinds_are_named(tmp_path):
    with tarfile.open(tmp_path / "HILLS.tar.gz", "w:gz") as archive:
        archive.add(DATA / "plumed/one-cv/HILLS", "HILLS")
    (tmp_path / "old").write_text("#! ACTIVE 1 1 A\n 1.0 0.5 0.1 0.3 0\n")
    (tmp_path / "out.colvars.state").write_text("configuration {\n  step 100\n}\n")
    for path, what in [
        (tmp_path / "HILLS.tar.gz", "an archive"),
        (tmp_path / "old", "bias exchange"),
        (tmp_path / "out.colvars.state", "a state of Colvars"),
        (DATA / "plumed/one-cv/fes.dat", "a grid"),
    ]:
        with pytest.raises(ms.MetashusError, match=f"is .*{what}"):
            ms.load_plumed(path, kT=1)


def test_a_damaged_header_line_is_not_passed_over(tmp_path):
    (tmp_path / "COLVAR").write_text("#! FIELDS time x\n#! SET min_x - pi\n0 1\n")
    with pytest.warns(ms.MetashusWarning, match="line 2: '#! SET' needs one name and one value"):
        ms.read_colvar(tmp_path / "COLVAR")
    (tmp_path / "COLVAR").write_text("#! FIELDS time x\0\n0 1\n")
    with pytest.raises(ms.MetashusError, match="zero byte"):
        ms.read_colvar(tmp_path / "COLVAR")
