import csv
import dataclasses
import itertools

import MDAnalysis
import mdtraj
import numpy as np
import pytest
from PIL import Image
from support import HILLS, WELL_MEAN_X, assert_near, three_hole, well

import metashus as ms
from metashus.drivers.driver import engine_of
from metashus.fields.space import Space
from metashus.files.topology import topology_from_table
from metashus.files.trajectory.export import export, to_mdtraj

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning:MDAnalysis", "ignore::DeprecationWarning"
)
FORMATS = ["xtc", "dcd", "trr", "pdb", "xyz"]


@pytest.fixture(scope="module")
def dimer(tmp_path_factory):
    """2,500 frames of particles in a box, with hills every 7 steps and frames every 5, resumed."""
    folder, bond = (
        tmp_path_factory.mktemp("dimer"),
        ms.CV(ms.cv.distance(0, 1), (0.9, 2.4), sigma=0.1),
    )
    method, kernel = (
        ms.WellTempered(bias_factor=5, height=0.1, pace=7),
        ms.integrators.Langevin(0.004, 1),
    )
    ms.Simulation(
        ms.potentials.SolvatedDimer(), bond, method, kernel, kT=1, seed=1, stride=5, output=folder
    ).run(5003)
    ms.resume(folder).run(7497)
    return folder


def table(path):
    with open(f"{path}.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    return {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}


@pytest.mark.long_except("dcd", "trr", "xyz")
@pytest.mark.parametrize("suffix", FORMATS)
def test_each_format_opens_in_mdtraj_and_mdanalysis(dimer, tmp_path, monkeypatch, suffix):
    monkeypatch.setattr("metashus.files.trajectory.export._ATOMS_PER_PIECE", 16 * 700)
    run = ms.load(dimer)
    path = run.export(tmp_path / f"t.{suffix}", wrap=False)
    expected = 0.3405 * np.pad(run.positions, ((0, 0), (0, 0), (0, 1)))
    ours, theirs = (
        mdtraj.load(path, top=tmp_path / "t.pdb"),
        MDAnalysis.Universe(tmp_path / "t.pdb", path),
    )
    assert len(ours) == len(theirs.trajectory) == 2500
    np.testing.assert_allclose(ours.xyz, expected, atol=6e-4)
    np.testing.assert_allclose(
        [frame.positions / 10 for frame in theirs.trajectory], expected, atol=6e-4
    )
    assert [atom.element.symbol for atom in ours.topology.atoms][1:3] == ["N", "Ar"]
    if suffix != "xyz":
        np.testing.assert_allclose(ours.unitcell_lengths[:, :2], 0.3405 * 32**0.5, atol=1e-4)
    if suffix in FORMATS[:3]:
        np.testing.assert_allclose(
            [frame.time for frame in theirs.trajectory], 0.02 * np.arange(1, 2501), rtol=1e-5
        )
    np.testing.assert_array_equal(table(path)["weight"], run.weights / run.weights.sum())


def test_a_cv_recomputed_from_an_exported_frame_is_the_colvar_row_of_that_time(dimer, tmp_path):
    frames = mdtraj.load(ms.load(dimer).export(tmp_path / "t.trr"), top=tmp_path / "t.pdb")
    colvar = ms.read_colvar(dimer / "COLVAR")
    np.testing.assert_allclose(frames.time, colvar["time"], rtol=1e-6)
    np.testing.assert_allclose(
        mdtraj.compute_distances(frames, [[0, 1]])[:, 0] / 0.3405, colvar["distance"], atol=1e-5
    )
    assert frames.xyz.min() >= 0 and frames.xyz.max() <= frames.unitcell_lengths[0, 0]


@pytest.mark.long
def test_frames_are_selected_by_stride_time_walker_and_region(tmp_path):
    run = well(cv=HILLS, walkers=3, stride=10).run(10_000)
    rows = table(
        run.export(tmp_path / "t.xtc", stride=4, start=1000, stop=9000, walker=2, where="x > 0")
    )
    kept = (run.walker == 2) & (run.cv_values[:, 0] > 0) & np.isin(run.times, range(1000, 9001, 40))
    assert kept.sum() > 20
    np.testing.assert_array_equal(
        [rows["time"], rows["x"]], [run.times[kept], run.cv_values[kept, 0]]
    )
    with pytest.raises(ms.MetashusError, match="none of the run's 3,000 frames"):
        run.to_mdtraj(where="x > 9")
    with pytest.raises(ms.MetashusError, match="Did you mean 'stride'"):
        run.to_mdtraj(strid=2)


@pytest.mark.statistical
def test_resampling_by_weight_gives_the_unbiased_ensemble():
    run = well().run(4_000_000)
    x = run.to_mdtraj(resample=20_000).xyz[:, 0, 0]
    error = np.hypot(run.mean("x").error, x.std() / np.sqrt(len(x)))
    assert_near(ms.Estimate(x.mean(), error), WELL_MEAN_X, most=0.016)
    assert abs(run.positions.mean() - WELL_MEAN_X) > 0.4


def test_a_models_point_may_ride_on_its_energy_surface(tmp_path):
    sim = three_hole(ms.SHUS(), stride=100)
    run = sim.run(50_000)
    xyz = mdtraj.load(run.export(tmp_path / "t.dcd", surface=True), top=tmp_path / "t.pdb").xyz[
        :, 0
    ]
    np.testing.assert_allclose(xyz[:, :2], run.positions, atol=1e-6)
    assert np.corrcoef(xyz[:, 2], sim.potential(run.positions))[0, 1] == pytest.approx(1)
    assert mdtraj.load(tmp_path / "t.surface.pdb").n_atoms > 500


@pytest.mark.long
def test_a_skewed_box_is_turned_with_its_atoms():
    particles = ms.Particles(["Cu", "Cu"], box=[[0, 1, 1], [1, 0, 1], [1, 1, 0]])
    pair = ms.CV(ms.cv.distance(0, 1), (0, 1), bins=5)
    potential = ms.Potential(
        "30*((x0 - x1 - 1)^2 + (y0 - y1 - 1)^2 + (z0 - z1)^2)", particles=particles
    )
    run = ms.Simulation(
        potential, pair, ms.Unbiased(), well().integrator, kT=1, start=[1, 1, 0, 0, 0, 0], seed=1
    ).run(200)
    np.testing.assert_allclose(
        mdtraj.compute_distances(run.to_mdtraj(), [[0, 1]]), run.cv_values, atol=1e-5
    )


def test_a_pdb_file_of_the_users_is_not_replaced_by_a_topology(tmp_path):
    (tmp_path / "t.pdb").write_text("mine")
    with pytest.warns(ms.MetashusWarning, match="t.topology.pdb"):
        well().run(10).export(tmp_path / "t.xtc")
    assert (tmp_path / "t.pdb").read_text() == "mine"
    assert len(mdtraj.load(tmp_path / "t.xtc", top=tmp_path / "t.topology.pdb")) == 10


@pytest.mark.parametrize("make", [well, lambda: three_hole(ms.SHUS())])
def test_the_animation_moves(tmp_path, make):
    with Image.open(make().run(20_000).animate(tmp_path / "a.gif", frames=4)) as gif:
        first = np.array(gif.convert("L"))
        gif.seek(3)
        assert gif.n_frames == 4 and np.mean(first != np.array(gif.convert("L"))) > 0.02


def frames_of(particles, xyz, topology=None, boxes=None):
    """Frames that hold these positions, and with a topology these boxes."""
    space = Space.of_particles(particles, topology)
    description = dataclasses.replace(engine_of(well()).description, space=space)
    columns = [xyz, *([] if boxes is None else [boxes]), np.zeros((len(xyz), 5))]
    rows = np.hstack([np.reshape(column, (len(xyz), -1)) for column in columns])
    return description.samples(rows, 1), np.ones(len(rows))


def test_any_cell_is_exported_with_its_hand_and_its_distances():
    rng = np.random.default_rng(0)
    cells = [np.diag(signs) + np.tri(3, k=-1) / 4 for signs in itertools.product((2, -2), repeat=3)]
    cells += [2 * np.eye(3)[list(order)] for order in itertools.permutations(range(3))]
    cells += [cell * kept for cell in cells[-3:] for kept in ([[1], [1], [0]], [[0], [1], [0]])]
    for cell in cells:
        whole = rng.uniform(0, 0.4, (3, 4, 3))
        xyz = whole + rng.integers(-2, 3, (3, 4, 3)) @ cell
        shown = to_mdtraj(*frames_of(ms.Particles(["C"] * 4, box=cell), xyz), {})
        for measure, atoms in (
            (mdtraj.compute_dihedrals, [[0, 1, 2, 3]]),
            (mdtraj.compute_distances, [[0, 3], [1, 2]]),
        ):
            expected = measure(mdtraj.Trajectory(whole, None), atoms)
            np.testing.assert_allclose(
                measure(shown, atoms), expected, atol=1e-3, err_msg=str(cell)
            )


@pytest.mark.parametrize("bonded", [True, False])
def test_waters_with_virtual_sites_stay_whole_and_each_pdb_model_has_its_box(bonded, tmp_path):
    sites = {"O": [0, 0, 0], "H1": [0.08, 0.06, 0], "H2": [-0.08, 0.06, 0], "M": [0, 0.015, 0]}
    sites |= {"FAR": [0, -0.3, 0]} if bonded else {}
    count, size = 30, len(sites)
    table = {
        "chains": ["A"],
        "residues": [["HOH", k + 1, 0] for k in range(count)],
        "atoms": [[n, n[0] if n[0] in "OH" else "VS", k] for k in range(count) for n in sites],
        "bonds": [[size * k, size * k + h] for k in range(count * bonded) for h in (1, 2)],
    }
    xyz = np.random.default_rng(0).uniform(-3, 3, (4, count, 1, 3)) + np.array([*sites.values()])
    boxes = np.eye(3) * np.array([1.5, 1.4, 1.45, 1.6])[:, None, None]
    particles = ms.Particles([symbol for _, symbol, _ in table["atoms"]], box=1.5)
    path = export(
        tmp_path / "t.pdb", *frames_of(particles, xyz, topology_from_table(table), boxes), {}
    )
    shown = mdtraj.load(path).xyz.reshape(xyz.shape)
    np.testing.assert_allclose(shown - shown[:, :, :1], xyz - xyz[:, :, :1], atol=2e-4)
    assert shown.mean(axis=2).min() > -1e-3 and shown.mean(axis=2).max() < 1.601
    lengths = [frame.dimensions[0] for frame in MDAnalysis.Universe(path).trajectory]
    np.testing.assert_allclose(lengths, 10 * boxes[:, 0, 0], atol=1e-3)


@pytest.mark.parametrize("suffix", ["traj", "extxyz", "xyz"])
def test_ase_reads_the_chosen_atoms_in_the_cell_as_it_was_given(suffix, tmp_path):
    import ase.io

    cell = np.array([[0.3, 0.4, 0], [-0.5, 0.2, 0.1], [0, 0, 0]])
    xyz = np.random.default_rng(0).uniform(-1, 1, (3, 4, 3))
    frames = frames_of(ms.Particles(["Al", "Au", "O", "H"], box=cell), xyz)
    path = export(tmp_path / f"t.{suffix}", *frames, {"atoms": [3, 1], "wrap": False})
    images = ase.io.read(path, ":")
    np.testing.assert_allclose([a.positions for a in images], 10 * xyz[:, [1, 3]], atol=1e-6)
    np.testing.assert_allclose(images[2].cell, 10 * cell)
    assert images[2].pbc.tolist() == [True, True, False] and str(images[2].symbols) == "AuH"
    assert images[2].info["step"] == frames[0].steps[2]
