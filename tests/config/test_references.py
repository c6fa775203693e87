"""The reference PDB file of an RMSD or a path means what it means to PLUMED."""

import shutil

import numpy as np
import pytest
from building import build, build_quietly, first_cv
from support import DATA

import metashus as ms
from metashus.config.parts import Builder
from metashus.config.pdb_file import read_pdb
from metashus.fields.space import Space

FILES = DATA / "plumed-rmsd"
HEADER, ROW = (FILES / "COLVAR").read_text().splitlines()
PLUMED = dict(zip(HEADER.split()[2:], map(float, ROW.split()), strict=True))
START = np.array([atom.position for atom in read_pdb(FILES / "start.pdb").structures[0]]) / 10
MOLECULE = "forcefield = 'amber99sb.xml'\npdb = 'start.pdb'"
TABLES = {name: {"kind": "rmsd", "reference": f"{name}.pdb"} for name in list(PLUMED)[1:-2]}
TABLES |= {f"path.{k * 3}": {"kind": f"path_{k}", "frames": "path.pdb", "lam": 50} for k in "sz"}


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FILES, tmp_path, dirs_exist_ok=True)


def rmsd(name, more=""):
    return f"kind = 'rmsd', reference = '{name}.pdb', bounds = [0, 1], sigma = 0.05{more}"


@pytest.mark.long
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", TABLES)
def test_the_value_is_plumeds_and_the_gradient_is_its_derivative(name):
    definition = Builder(FILES).monitor({"m": TABLES[name]})["m"]
    field, x = definition.field(Space.of_particles(ms.Particles(["C"] * 22))), START.ravel()
    values, gradients = field.evaluate(x[None], True)
    assert values[0] == pytest.approx(PLUMED[name], abs=1e-7)
    steps = 1e-6 * np.eye(x.size)
    slopes = (field.evaluate(x + steps)[0] - field.evaluate(x - steps)[0]) / 2e-6
    assert gradients[0] == pytest.approx(slopes, abs=1e-6)


@pytest.mark.long_except("heavy", "some")
@pytest.mark.parametrize("name", ["some", "heavy", "ligand"])
def test_openmm_has_the_same_value_also_after_a_resume(folder, name):
    sim = build_quietly(folder, MOLECULE, cv=rmsd(name))
    assert first_cv(sim) == pytest.approx(PLUMED[name], abs=1e-7)
    sim.replace(output=folder / "run").run(0)
    assert first_cv(ms.resume(folder / "run")) == pytest.approx(PLUMED[name], abs=1e-7)


def test_b_factors_are_pointed_out_and_can_be_turned_off(folder):
    atoms = (folder / "some.pdb").read_text().splitlines()[:-1]
    (folder / "b.pdb").write_text("".join(f"{a[:60]}{20 + k:6.2f}\n" for k, a in enumerate(atoms)))
    with pytest.warns(ms.MetashusWarning, match="beta column.*give weights = 1"):
        Builder(folder).monitor({"m": {"kind": "rmsd", "reference": "b.pdb"}})
    sim = build_quietly(folder, MOLECULE, cv=rmsd("b", ", weights = 1"))
    assert first_cv(sim) == pytest.approx(PLUMED["some"], abs=1e-7)


def test_serial_numbers_of_other_atoms_are_refused_unless_the_atoms_are_named(folder):
    atoms = (folder / "some.pdb").read_text().splitlines()[:-1]
    files = {"b.pdb": "".join(f"ATOM  {k + 1:5}{line[11:]}\n" for k, line in enumerate(atoms))}
    with pytest.raises(ms.MetashusError, match=r"serial number \d+ is the atom.*with atoms"):
        build(folder, MOLECULE, files, rmsd("b"))
    sim = build(folder, MOLECULE, cv=rmsd("b", f", atoms = {[int(a[6:11]) - 1 for a in atoms]}"))
    assert first_cv(sim) == pytest.approx(PLUMED["some"], abs=1e-7)
    with pytest.raises(ms.MetashusError, match="no atom with the serial number 4"):
        build(folder, MOLECULE, cv=rmsd("some", ", atoms = [0, 1, 2, 3]"))
