"""Tables for pandas, and what ASE's trajectories carry in each frame."""

import sys

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.calculators.lj import LennardJones
from ase.constraints import FixAtoms, FixCartesian, FixedPlane
from support import TEMPERED, well

import metashus as ms


def named(name):
    return well(cv=ms.CV("x", (-1.6, 1.6), bins=8, name=name), stride=10)


def test_tables_hold_the_arrays_whatever_the_cv_is_called():
    run = named("bias").run(3000)
    frames = run.to_pandas()
    np.testing.assert_array_equal(frames["cv_bias"], run.cv_values[:, 0])
    np.testing.assert_array_equal(frames[["bias", "weight"]].T, [run.frame_bias, run.weights])
    history = run.history.to_pandas()
    last = history[history["step"] == 3000]
    np.testing.assert_array_equal(last[["cv_bias", "bias"]].T, [run.axes[0], run.bias])
    surface = named("error").run(3000).free_energy()
    table = surface.to_pandas()
    assert list(table) == ["cv_error", "free_energy", "error"]
    np.testing.assert_array_equal(table.T, [surface.axes[0], surface.values, surface.error])


def test_an_ensembles_table_names_each_replica():
    runs = ms.run_ensemble(named("replica"), 500, 2)
    table = runs.to_pandas()
    np.testing.assert_array_equal(
        table[table["replica"] == 1]["cv_replica"], runs[1].cv_values[:, 0]
    )


def test_without_pandas_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ms.MetashusError, match="pip install pandas"):
        well().run(10).to_pandas()


@pytest.mark.parametrize(("name", "key"), [("energy", "cv_energy"), ('a "b"=c', "a__b__c")])
@pytest.mark.parametrize("suffix", ["xyz", "traj"])
def test_each_frame_has_its_cv_bias_and_weight(tmp_path, suffix, name, key):
    run = named(name).run(300)
    images = ase.io.read(run.export(tmp_path / f"run.{suffix}"), ":")
    found = [[image.info[k] for image in images] for k in (key, "bias", "weight")]
    np.testing.assert_allclose(
        found, [run.cv_values[:, 0], run.frame_bias, run.weights], rtol=1e-14
    )


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    positions = [[0, 0, 0], [1.2, 0, 0], [0, 1.2, 0], [0, 0, 1.2]]
    atoms = Atoms(
        "Ar4", positions, tags=[3, 2, 1, 0], magmoms=[1, 0, -1, 2], charges=[0.5, 0, 0, -0.5]
    )
    atoms.set_cell([9, 9, 12])
    atoms.set_momenta(np.ones((4, 3)))
    atoms.new_array("site", np.array(["top", "hcp", "fcc", "top"]))
    atoms.new_array("tensor", np.arange(36.0).reshape(4, 3, 3))
    atoms.set_constraint(
        [FixAtoms([0]), FixCartesian(1, (False, True, True)), FixedPlane(3, (0, 1, 0))]
    )
    atoms.info["source"] = "a test"
    folder, cv = tmp_path_factory.mktemp("ase") / "run", ms.CV("x1", (0.05, 0.3), bins=5)
    potential, kernel = ms.potentials.ASE(atoms, LennardJones()), ms.integrators.Metropolis(0.002)
    sim = ms.Simulation(
        potential, cv, TEMPERED, kernel, temperature=300, seed=1, stride=5, output=folder
    )
    return atoms, sim.run(20), folder


@pytest.mark.long_except("True")
@pytest.mark.parametrize("from_folder", [False, True])
def test_a_traj_file_keeps_the_users_atoms(stored, tmp_path, from_folder):
    atoms, run, folder = stored
    run = ms.load(folder) if from_folder else run
    last = ase.io.read(run.export(tmp_path / "run.traj"))
    for name in ("tags", "initial_magmoms", "initial_charges"):
        np.testing.assert_array_equal(last.arrays[name], atoms.arrays[name])
    for name in ("site", "tensor"):
        np.testing.assert_array_equal(last.info["arrays"][name], atoms.arrays[name])
    assert repr(last.constraints) == repr(atoms.constraints) and not last.has("momenta")
    assert (
        last.info["source"] == "a test" and (last.cell == atoms.cell).all() and not last.pbc.any()
    )
    np.testing.assert_allclose(last.positions, 10 * run.positions[-1])
    part = ase.io.read(run.export(tmp_path / "part.traj", atoms=[2, 3]))
    assert list(part.get_tags()) == [1, 0] and [list(c.index) for c in part.constraints] == [[1]]


def test_an_xyz_file_keeps_what_it_can_and_names_the_rest(stored, tmp_path):
    atoms, run, _ = stored
    with pytest.warns(ms.MetashusWarning, match="'tensor'.*FixedPlane"):
        last = ase.io.read(run.export(tmp_path / "run.extxyz"))
    for name in ("tags", "initial_magmoms", "initial_charges", "site"):
        np.testing.assert_array_equal(last.arrays[name], atoms.arrays[name])
    before = last.get_positions()
    last.set_positions(before + 1)
    np.testing.assert_allclose(
        last.positions - before, [[0, 0, 0], [1, 0, 0], [1, 1, 1], [1, 1, 1]]
    )
    assert last.info["x1"] == run.cv_values[-1, 0]
