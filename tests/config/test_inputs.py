"""Molecules from other programs' files, against the same systems from OpenMM's force fields."""

import shutil

import numpy as np
import openmm
import pytest
from openmm import app, unit
from support import DATA, ROOT

import metashus as ms
from metashus.config.file import Config

REST = """
steps = 100
seed = 1
temperature = "300 K"
method = { kind = "well-tempered", bias_factor = 5, height = "0.3 kcal/mol", pace = 50 }
integrator = { kind = "langevin", dt = "2 fs", friction = "1/ps" }
cv = { kind = "distance", atoms = [0, 1], bounds = ["1 A", "9 A"], sigma = "0.2 A" }
[molecule]
platform = "Reference"
"""
AMBER = 'prmtop = "alanine.prmtop"\ncoordinates = "alanine.inpcrd"\nminimize = false\n'
GROMACS = 'top = "nacl.top"\ncoordinates = "nacl.gro"\ncutoff = "8 A"\nminimize = false\n'
PSF = """PSF

       1 !NTITLE
 REMARKS

       2 !NATOM
       1 A    1    HCL  CL   CL     0.000000       35.4500           0
       2 A    1    HCL  H    H      0.000000        1.0080           0

       1 !NBOND: bonds
       1       2

""" + "".join(f"       0 !N{name}\n\n\n" for name in ("THETA", "PHI", "IMPHI", "DON", "ACC", "NB"))
PARAMETERS = """* HCl
*
ATOMS
MASS 1 CL 35.45
MASS 2 H 1.008

BONDS
CL H 300.0 1.27

NONBONDED
CL 0.0 -0.15 2.27
H 0.0 -0.04 0.22

END
"""
CRD = """* HCl
*
    2
    1    1 HCL  CL     0.00000   0.00000   0.00000 A    1      0.00000
    2    1 HCL  H      1.37000   0.00000   0.00000 A    1      0.00000
"""


@pytest.fixture
def build(tmp_path):
    for folder in (DATA / "inputs", ROOT / "examples/nacl"):
        shutil.copytree(folder, tmp_path, dirs_exist_ok=True)

    def build(molecule, rest=REST, **output):
        (tmp_path / "a.toml").write_text(rest + molecule, encoding="utf-8")
        return Config(tmp_path / "a.toml").simulation(**output)

    return build


def state_of(sim, walker=0):
    return sim.contexts[walker].getState(getEnergy=True, getPositions=True, getVelocities=True)


def assert_energy_is_that_of(sim, system, tolerance):
    state, reference = state_of(sim), openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(1), reference)
    context.setPositions(state.getPositions())
    gap = state.getPotentialEnergy() - context.getState(getEnergy=True).getPotentialEnergy()
    assert abs(gap / unit.kilojoule_per_mole) < tolerance


def test_amber_files_give_amber99sb_with_heavy_hydrogens_and_implicit_solvent(build, tmp_path):
    topology, vacuum, positions = ms.openmm.alanine_dipeptide()
    sim = build(AMBER + 'hydrogen_mass = "3 amu"')
    assert_energy_is_that_of(sim, vacuum, 0.01)
    system = sim.contexts[0].getSystem()
    masses = [system.getParticleMass(k)._value for k in range(22)]
    assert masses.count(3) == 12 and sum(masses) == pytest.approx(144.17, abs=0.01)
    settings = sim.run(0).settings
    assert settings["method"]["height"] == pytest.approx(1.2552)
    assert settings["integrator"]["dt"] == 0.002 and settings["cv"][0]["bounds"] == [0.1, 0.9]

    with open(tmp_path / "a.pdb", "w") as file:
        app.PDBFile.writeFile(topology, positions, file)
    solvated = app.ForceField("amber99sb.xml", "implicit/obc2.xml")
    solvated = solvated.createSystem(topology, constraints=app.HBonds)
    for source in (AMBER, 'pdb = "a.pdb"\nforcefield = "amber99sb.xml"\n'):
        assert_energy_is_that_of(build(source + 'implicit_solvent = "obc2"'), solvated, 0.01)


def test_gromacs_files_give_tip3p_with_the_molecules_that_the_box_cut_made_whole(build, tmp_path):
    head, _, rest = (tmp_path / "nacl.top").read_text().partition("[ moleculetype ]")
    (tmp_path / "rest.itp").write_text(f"[ moleculetype ]{rest}", encoding="utf-16")
    saved = f'{head}#include \\\n "rest.itp"'
    (tmp_path / "saved.top").write_text(saved, encoding="utf-8-sig", newline="\r\n")
    sim, gro = (
        build(GROMACS.replace("nacl.top", "saved.top")),
        app.GromacsGroFile(str(tmp_path / "nacl.gro")),
    )
    for positions, is_cut in ((gro.positions, True), (state_of(sim).getPositions(), False)):
        waters = np.reshape(positions.value_in_unit(unit.nanometer)[2:], (-1, 3, 3))
        assert (np.ptp(waters, axis=1).max() > 0.2) == is_cut
    topology = app.GromacsTopFile(str(tmp_path / "nacl.top"), gro.getPeriodicBoxVectors()).topology
    system = app.ForceField("amber14/tip3p.xml").createSystem(topology, app.PME, 0.8)
    assert_energy_is_that_of(sim, system, 0.1)


def test_charmm_files_give_the_energy_of_their_bond_in_the_box_that_is_given(build, tmp_path):
    for name, text in (("a.psf", PSF), ("a.prm", PARAMETERS), ("a.crd", CRD)):
        (tmp_path / name).write_text(text, encoding="utf-8-sig", newline="\r\n")
    molecule = 'psf = "a.psf"\nparameters = ["a.prm"]\ncoordinates = "a.crd"\nminimize = false\n'
    energy = state_of(build(molecule + 'constraints = "None"')).getPotentialEnergy()
    assert energy.value_in_unit(unit.kilocalorie_per_mole) == pytest.approx(300 * 0.1**2)
    box = state_of(build(molecule + 'box = [3, "30 A", 4, 90, 90, 60]')).getPeriodicBoxVolume()
    assert box._value == pytest.approx(36 * np.sin(np.pi / 3))


def test_a_state_gives_its_box_and_velocities_to_one_walker_also_after_a_resume(build, tmp_path):
    context = build(GROMACS).contexts[0]
    context.setPeriodicBoxVectors(*(1.9 * np.eye(3)))
    context.setVelocitiesToTemperature(300, 7)
    given = context.getState(getPositions=True, getVelocities=True)
    (tmp_path / "state.xml").write_text(openmm.XmlSerializer.serialize(given))
    sim = build('top = "nacl.top"\nstate = "state.xml"\ncutoff = 0.8', output=tmp_path / "run")
    pair = sim.replace(walkers=2)
    for state in (state_of(sim), state_of(ms.resume(tmp_path / "run")), state_of(pair)):
        assert state.getPeriodicBoxVolume()._value == pytest.approx(1.9**3)
        assert state.getPositions() == given.getPositions()
        assert state.getVelocities() == given.getVelocities()
    assert state_of(pair, 1).getPositions() == given.getPositions()
    assert state_of(pair, 1).getVelocities() != given.getVelocities()


@pytest.mark.parametrize(
    ("molecule", "words"),
    [
        (AMBER.replace("alanine.inpcrd", "nacl.gro") + "nonbonded = 'NoCutoff'", "674 atoms, but"),
        (AMBER + "pressure = 1", "needs a periodic box"),
        (AMBER + "nonbonded = 'PME'", "needs a box"),
        (AMBER + "box = [3, 3, 3]\nimplicit_solvent = 'OBC2'", "no periodic box"),
        (AMBER + "box = [3, 3]", "three lengths"),
        (AMBER + "state = 'nacl.top'", "is no State"),
        (AMBER.replace("alanine.prmtop", "nacl.top"), "cannot use prmtop"),
        (AMBER.replace("alanine.inpcrd", "nacl.top"), "must end in"),
        (GROMACS + "implicit_solvent = 'OBC2'", "no effect beside top"),
        (GROMACS.replace("nacl.top", "none.top"), "none.top"),
    ],
)
def test_files_that_do_not_fit_are_refused(build, molecule, words):
    with pytest.raises(ms.MetashusError, match=words):
        build(molecule)


def test_celsius_pascal_and_femtoseconds_are_pointed_out(build):
    with pytest.warns(ms.MetashusWarning) as warned:
        build(GROMACS + "pressure = 101325", REST.replace('"300 K"', "25"))
    assert all(any(unit in str(each.message) for each in warned) for unit in ("kelvin", "in bar"))
    with pytest.raises(ms.MetashusError, match='give dt = "2 fs"'):
        build(AMBER, REST.replace('"2 fs"', "2"))


def test_water_with_no_box_is_pointed_out(build, tmp_path):
    gro = app.GromacsGroFile(str(tmp_path / "nacl.gro"))
    topology = app.GromacsTopFile(str(tmp_path / "nacl.top")).topology
    app.PDBFile.writeFile(topology, gro.positions, str(tmp_path / "drop.pdb"))
    with pytest.warns(ms.MetashusWarning, match="droplet in vacuum"):
        build('top = "nacl.top"\npdb = "drop.pdb"\nminimize = false')


def test_a_cutoff_that_has_no_effect_is_pointed_out(build):
    with pytest.warns(ms.MetashusWarning, match="cutoff has no effect.*CutoffNonPeriodic"):
        build(AMBER + "cutoff = 0.4")
