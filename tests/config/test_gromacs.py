"""GROMACS topologies: each line is built as grompp builds it, or refused by name."""

import json
import shutil

import numpy as np
import openmm
import pytest
from building import build, build_quietly, energy, first_cv, positions, system_of
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA

import metashus as ms
from metashus.base.errors import suppressed_warnings
from metashus.config.coordinates import Coordinates
from metashus.config.gro_file import read_gro
from metashus.config.gromacs.system import read_gromacs

TOY = DATA / "gromacs"
TOP, GRO = ((TOY / name).read_text() for name in ("toy.top", "toy.gro"))
ANSWERS = json.loads((TOY / "answers.json").read_text())
FILES = 'top = "toy.top"\ncoordinates = "toy.gro"\n'
VACUUM = FILES + 'nonbonded = "NoCutoff"\n'


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(TOY, tmp_path, dirs_exist_ok=True)


def defines(names):
    pairs = (name.partition("=") for name in names.split())
    return "defines = {" + ", ".join(f"{n} = {value or 'true'}" for n, _, value in pairs) + "}\n"


def moved_positions(sim):
    """The positions of moved.gro, in the images of the simulation's start."""
    start, moved = positions(sim), read_gro(TOY / "moved.gro")
    images = np.round((moved.positions - start) @ np.linalg.inv(moved.box))
    return moved.positions - images @ moved.box


def edited(old, new, text=TOP):
    assert old in text
    return text.replace(old, new, 1)


@pytest.mark.parametrize("case", ANSWERS, ids=lambda c: f"{c['defines']} {c['constraints']}")
def test_the_energy_and_the_forces_are_those_of_gromacs(folder, case):
    # GROMACS's cut-off held all pairs. So the molecules are gathered, and no cut-off is used.
    keys = f"{FILES}{defines(case['defines'])}constraints = '{case['constraints']}'\n"
    sim = build_quietly(folder, keys + "nonbonded = 'CutoffPeriodic'\ncutoff = 3.9")
    system = system_of(sim)
    for force in system.getForces():
        if isinstance(force, openmm.NonbondedForce | openmm.CustomNonbondedForce):
            force.setNonbondedMethod(force.NoCutoff)
    reference = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(1), reference)
    box, x = read_gro(TOY / "toy.gro").box, moved_positions(sim)
    chain_starts = np.repeat(x[[0, 8, 16, 19, 22, 25]], [8, 8, 3, 3, 3, 15], axis=0)
    context.setPositions(x - np.round(chain_starts @ np.linalg.inv(box)) @ box)
    context.computeVirtualSites()
    state = context.getState(getEnergy=True, getForces=True)
    # GROMACS has single precision, so a coordinate of 10 nm is rounded to 1e-6 nm.
    assert state.getPotentialEnergy()._value == pytest.approx(case["energy"], abs=0.02)
    forces = state.getForces(asNumpy=True)._value[:29]  # The virtual sites follow.
    assert forces.ravel() == pytest.approx(case["forces"][: 3 * 29], rel=2e-4, abs=0.3)


def test_the_example_of_the_manual_restrains_in_vacuum_and_in_any_image_of_a_box(folder):
    top = edited("  2  1  0     POSRES_Y  300\n", "")
    top = top[: top.index("  3  2  1   0.02")] + top[top.index("#endif\n\n[ moleculetype ]\nSOL") :]
    box = read_gro(TOY / "toy.gro").box
    for keys, image in ((VACUUM, 0), (FILES + "nonbonded = 'CutoffPeriodic'\n", box[2] - box[1])):
        sim = build(folder, keys + "defines = { POSRES = true }", {"toy.top": top})
        start = energy(sim)
        moved = energy(sim, positions(sim) + image + [0.3, 0, 0.4])
        assert moved - start == pytest.approx(2 * 1000 / 2 * 0.5**2)


def test_water_is_rigid_by_its_settles_and_not_by_its_name(folder):
    def constraints(keys, top=TOP):
        sim = build(folder, VACUUM + "constraints = 'None'\n" + keys, {"toy.top": top})
        return sim.contexts[0].getSystem().getNumConstraints() - 2  # Each chain has one.

    assert constraints("defines = { FLEXIBLE = true }") == 0
    assert constraints("") == 9
    assert constraints("defines = { FLEXIBLE = false }", TOP.replace("1  SOL  ", "1  OPC  ")) == 9


def test_rigid_angles_and_heavy_hydrogens(folder):
    keys = "defines = { FLEXIBLE = true }\nconstraints = 'HAngles'\nhydrogen_mass = 3"
    system = system_of(build(folder, VACUUM + keys))
    rigid = map(system.getConstraintParameters, range(system.getNumConstraints()))
    lengths = {(i, j): length._value for i, j, length in rigid}
    assert lengths[17, 18] == pytest.approx(0.2 * np.sin(np.radians(109.47 / 2)))
    masses = [system.getParticleMass(k)._value for k in (6, 7, 16, 17)]
    assert masses == pytest.approx([15.999 + 1.008 - 3, 3, 15.999, 1.008])


def test_residues_have_the_numbers_of_the_files_also_after_a_resume(folder):
    cv = 'kind = "distance", atoms = ["chainid 0 and resSeq 3 and name C1", "resSeq 9 and name O"]'
    cv += ", bounds = [0, 3], sigma = 0.1"
    sim = build_quietly(folder, FILES + "nonbonded = 'CutoffPeriodic'", cv=cv)
    gro = read_gro(TOY / "toy.gro")
    vector = gro.positions[19] - gro.positions[0]
    vector -= np.round(vector @ np.linalg.inv(gro.box)) @ gro.box
    assert first_cv(sim) == pytest.approx(np.linalg.norm(vector))
    sim.replace(output=folder / "run").run(0)
    assert first_cv(ms.resume(folder / "run")) == pytest.approx(np.linalg.norm(vector))

    state = sim.contexts[0].getState(getPositions=True)
    files = {"state.xml": openmm.XmlSerializer.serialize(state)}
    keys = "top = 'toy.top'\nstate = 'state.xml'\nnonbonded = 'CutoffPeriodic'"
    assert first_cv(build(folder, keys, files, cv)) == pytest.approx(np.linalg.norm(vector))
    with pytest.warns(ms.MetashusWarning, match="SER 7 of the topology has the number 5"):
        build(folder, VACUUM, {"toy.gro": GRO.replace("    7SER", "    5SER")})


def test_every_kind_of_bond_is_made_whole_with_and_without_periodic_forces(folder):
    with pytest.warns(ms.MetashusWarning, match='vacuum, give nonbonded = "NoCutoff"'):
        periodic = build(folder, "top = 'toy.top'\ncoordinates = 'toy.gro'\ncutoff = 4")
    cut = np.diff(read_gro(TOY / "toy.gro").positions[:8], axis=0)
    assert np.linalg.norm(cut, axis=1).max() > 5
    for sim in (periodic, build_quietly(folder, VACUUM)):
        bonds = np.linalg.norm(np.diff(positions(sim)[:8], axis=0), axis=1)
        assert bonds == pytest.approx(0.15, abs=0.002)
        assert np.ptp(positions(sim)[25:], axis=0).max() < 0.6


def test_a_molecule_that_is_bonded_to_its_own_image_runs_unless_it_is_constrained(folder):
    atoms = "".join(f"{k} CB 1 RNG C{k} 1\n" for k in range(1, 21))
    bonds = "".join(f"{k} {k % 20 + 1} 1 0.14 1000\n" for k in range(1, 21))
    top = f'#include "toy.itp"\n[ moleculetype ]\nR 9\n[ atoms ]\n{atoms}[ bonds ]\n{bonds}'
    lines = (f"    1RNG  {f'C{k + 1}':>5}{k:5}{0.15 * k:8.3f}   0.000   0.000\n" for k in range(20))
    files = {"toy.top": top + "[ molecules ]\nR 1", "toy.gro": f"\n20\n{''.join(lines)}3 3 3"}
    keys = FILES + "nonbonded = 'CutoffPeriodic'\n"
    with pytest.raises(ms.MetashusError, match=r"own periodic image.*constraints = 'None'"):
        build(folder, keys + "constraints = 'AllBonds'", files)
    sim = build(folder, keys + "constraints = 'None'")
    # The correction for the dispersion beyond the cut-off adds −0.02.
    assert energy(sim) == pytest.approx(20 * 1000 / 2 * 0.01**2, abs=0.03)


BOND = "  4  5  1\n"
REFUSALS = [
    (BOND, "  4  5  8  0  1\n", r"line \d+.*function 8 of \[ bonds \]"),
    (BOND, "  4  5  1  gb_2\n", "'gb_2' is not a number"),
    (BOND, "  4  5  1  0,15  2e4\n", "'0,15' is not a number"),
    (BOND, "  4  5  1  0.15\n", "takes 2 parameters"),
    (BOND, "  4  9  1\n", "has the atoms 1 to 8"),
    (BOND, "  0  5  1\n", "has the atoms 1 to 8"),
    (BOND, "  4  7  1\n", r"\[ bondtypes \] none for C O"),
    (BOND, "[ bond ]\n", "Did you mean 'bonds'"),
    (BOND, "[ distance_restraints ]\n1 2 1 0 1 0 0.3 0.4 1\n", "distance_restraints.*function 10"),
    (BOND, "[ orientation_restraints ]\n1 2 1 1 1 3 6 1 1 1\n", "orientation_restraints"),
    (BOND, "[ polarization ]\n1 2 1 0.001\n", "polarization"),
    (BOND, "[ angles ]\n1 2 3 8 0 1\n", r"function 8 of \[ angles \]"),
    (BOND, "[ dihedrals ]\n1 2 3 4 8 0 1\n", r"function 8 of \[ dihedrals \]"),
    (BOND, "[ constraints ]\n1 2 3 0.1\n", r"function 3 of \[ constraints \]"),
    (BOND, "[ dihedral_restraints ]\n1 2 3 4 1 1 180 0 1 2\n", "takes 3 parameters"),
    (BOND, "#if 1\n#endif\n", "GROMACS has only #include"),
    (BOND, "#ifdef A\n#elif B\n#else\n#else\n#endif\n", "belongs to no #ifdef"),
    (BOND, "#ifdef A\n", "#endif is missing"),
    (BOND, "#error Too old\n", "Too old"),
    (BOND, '#include "toy.top"\n', "line"),
    (BOND, '#include "posre.itp"\n', "posre.itp.*as include"),
    ("1  2  3  2  0.3  0.07", "1  2  3  2", "sites without parameters"),
    ("   5  1  1\n", "", "needs a mass"),
    ("  2  CB  3", "  3  CB  3", "this must be 2"),
    ("UNUSED 0", "UNUSED 0\n[ position_restraints ]", "Move this section"),
    ("SOL    3", "SOL    3 000", "and a count"),
    ("SOL    3", "SOL    3000000000", "coordinates are of 40 atoms"),
    ("SOL    3", "WAT    3", "No \\[ moleculetype \\]"),
    ("#define gb_1", "[ defaults ]\n2 1\n#define gb_1", "Buckingham"),
    ("#define gb_1", "[ defaults ]\n1 1\n#define gb_1", "only one force field"),
    ("#define gb_1", "[ dihedraltypes ]\nC C C X 9 0 5 1\n#define gb_1", "earlier block"),
    ("#define gb_1", "[ atomtypes ]\nH 1 1 0 S 0 0\n#define gb_1", "Shell"),
    ("#ifdef BETWEEN", "[ intermolecular_interactions ]\n[ bonds ]\n1 9 1\n#ifdef A", "6 and 10"),
]


@pytest.mark.filterwarnings("ignore::metashus.MetashusWarning")
@pytest.mark.parametrize(("old", "new", "words"), REFUSALS)
def test_what_is_not_built_is_refused_by_name(folder, old, new, words):
    with pytest.raises(ms.MetashusError, match=words):
        build(folder, VACUUM, {"toy.top": edited(old, new)})


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("0.2  13.0", "0.2  13.0  CA  0.0  13.0", "state B"),
        ("2e4  0.15  2e4", "2e4  0.15  0", "state B"),
        ("#define gb_1", "[ bondtypes ]\nC N 1 0.14 1\n#define gb_1", "replaces other values"),
        ("; Two chains", "Two chains", "before the first section"),
        ("#define gb_1", "#define _FF_AMBER_LEAP_ATOM_REORDERING\n#define gb_1", "keep the order"),
    ],
)
def test_what_has_no_effect_is_named(folder, old, new, words):
    with pytest.warns(ms.MetashusWarning, match=words):
        build(folder, VACUUM, {"toy.top": edited(old, new)})


def test_a_define_that_no_file_uses_is_refused(folder):
    with pytest.raises(ms.MetashusError, match=r"'POSRE'.*never use.*Did you mean 'POSRES'"):
        build(folder, VACUUM + "defines = { POSRE = true }")
    with pytest.raises(ms.MetashusError, match="give FLEXIBLE = false"):
        build(folder, VACUUM + "defines = { FLEXIBLE = 'false' }")


def test_a_file_is_included_from_the_folder_that_the_advice_asks_for(folder):
    expected = energy(build(folder, VACUUM))
    (folder / "shared").mkdir()
    (folder / "toy.itp").rename(folder / "shared/toy.itp")
    assert energy(build(folder, VACUUM + "include = 'shared'")) == expected


@settings(max_examples=30)
@given(line=st.integers(0, TOP.count("\n") - 1), text=st.text("0123 .-[]#;\\xe", max_size=14))
def test_a_damaged_line_gives_a_system_or_one_of_our_errors(tmp_path_factory, line, text):
    lines, path = TOP.split("\n"), tmp_path_factory.getbasetemp() / "damaged.top"
    path.write_text("\n".join([*lines[:line], text, *lines[line + 1 :]]))
    options = {"nonbondedMethod": openmm.app.NoCutoff, "nonbondedCutoff": 1, "constraints": None}
    try:
        with suppressed_warnings():
            system = read_gromacs(path, TOY, {}, Coordinates(np.zeros((40, 3))), options)[1]
    except ms.MetashusError as error:
        assert "line" in str(error) or "atoms" in str(error)
    else:
        assert system.getNumParticles() == 40
