"""Nothing in a coordinate, Amber, CHARMM or XML file is skipped or misread without a word."""

import io
import shutil

import numpy as np
import openmm
import pytest
from building import build, build_quietly, energy, first_cv, positions, system_of
from hypothesis import given
from hypothesis import strategies as st
from openmm import app
from support import DATA, ROOT
from test_inputs import CRD, PARAMETERS, PSF

import metashus as ms
from metashus.config.gro_file import read_gro

NACL = "top = 'nacl.top'\ncoordinates = 'nacl.gro'\ncutoff = 0.8\nnonbonded = 'CutoffPeriodic'\n"
AMBER = "prmtop = 'alanine.prmtop'\ncoordinates = 'alanine.inpcrd'\n"
XML = "forcefield = 'amber99sb.xml'\npdb = 'a.pdb'\n"
CHARMM = "psf = 'a.psf'\nparameters = ['a.prm']\ncoordinates = 'a.crd'\n"
GRO = (ROOT / "examples/nacl/nacl.gro").read_text().splitlines()
PRMTOP = (DATA / "inputs/alanine.prmtop").read_text()


def pdb_text(topology, xyz):
    app.PDBFile.writeFile(topology, xyz, text := io.StringIO())
    return text.getvalue()


ALANINE = ms.openmm.alanine_dipeptide()
PDB = pdb_text(ALANINE[0], ALANINE[2])
ATOMS = [line for line in PDB.splitlines() if line.startswith(("ATOM", "HETATM"))]


def lines(*parts):
    return "\n".join(parts) + "\n"


@pytest.fixture
def folder(tmp_path):
    for source in (DATA / "inputs", ROOT / "examples/nacl"):
        shutil.copytree(source, tmp_path, dirs_exist_ok=True)
    for name, text in {"a.pdb": PDB, "a.psf": PSF, "a.prm": PARAMETERS, "a.crd": CRD}.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def test_atoms_in_another_order_are_refused_and_other_names_are_pointed_out(folder):
    swapped = lines(*GRO[:2], GRO[3], GRO[2], *GRO[4:])
    with pytest.raises(ms.MetashusError, match=r"Atom 1 is CL in .*nacl.gro, but NA.*same order"):
        build(folder, NACL, {"nacl.gro": swapped})
    with pytest.warns(ms.MetashusWarning, match="Atom 1 is SOD"):
        build(folder, NACL, {"nacl.gro": lines(*GRO).replace("   NA    1", "  SOD    1")})
    keys = "prmtop = 'alanine.prmtop'\npdb = 'a.pdb'"
    build_quietly(folder, keys)
    with pytest.raises(ms.MetashusError, match="Atom 2 is O in"):
        build(folder, keys, {"a.pdb": lines(ATOMS[0], ATOMS[2], ATOMS[1], *ATOMS[3:])})
    with pytest.raises(ms.MetashusError, match="Atom 1 is H in"):
        build(folder, CHARMM, {"a.crd": lines(*(CRD.splitlines()[k] for k in (0, 1, 2, 4, 3)))})


def test_an_amber_topology_takes_the_residue_numbers_of_its_pdb_file(folder):
    renumbered = [f"{line[:22]}{int(line[22:26]) + 40:4}{line[26:]}" for line in ATOMS]
    cv = "kind = 'distance', atoms = ['resSeq 42 and name N', 0], bounds = [0, 1], sigma = 0.1"
    sim = build(
        folder, "prmtop = 'alanine.prmtop'\npdb = 'a.pdb'", {"a.pdb": lines(*renumbered)}, cv
    )
    assert first_cv(sim) == pytest.approx(np.linalg.norm(positions(sim)[6] - positions(sim)[0]))


@given(
    decimals=st.integers(1, 8),
    numbers=st.lists(st.floats(-99, 999), min_size=6, max_size=6),
    columns=st.sampled_from([3, 6]),
)
def test_a_gro_file_is_read_with_any_decimals(tmp_path_factory, decimals, numbers, columns):
    fields = [f"{x:{decimals + 5}.{decimals}f}" for x in numbers[:3]]
    fields += [f"{1 + x / 200:{decimals + 5}.{decimals + 1}f}" for x in numbers[3:columns]]
    path = tmp_path_factory.getbasetemp() / "decimals.gro"
    path.write_text(
        lines("", "1", "   12LIG    C.1    1" + "".join(fields), "1 2 3 0 0 .4 0 .5 .6")
    )
    file = read_gro(path)
    assert (file.names, file.residues) == (["C.1"], ["12"])
    assert file.box.tolist() == [[1, 0, 0], [0.4, 2, 0], [0.5, 0.6, 3]]
    read = [*file.positions[0], *(file.velocities[0] if columns == 6 else [])]
    assert read == [float(field) for field in fields]


def test_a_gro_file_brings_its_velocities(folder):
    atoms = [line[:44] + "  0.1000 -0.2000  0.3000" for line in GRO[2:-1]]
    sim = build(folder, NACL, {"nacl.gro": lines(*GRO[:2], *atoms, GRO[-1])})
    assert list(sim.contexts[0].getState(getVelocities=True).getVelocities()[0]._value) == [
        0.1,
        -0.2,
        0.3,
    ]


def section(name, values="       1"):
    return f"%FLAG {name}\n%FORMAT(10I8)\n{values}\n"


INPCRD = (DATA / "inputs/alanine.inpcrd").read_text()
BONDS = PRMTOP.index("\n", PRMTOP.index("%FORMAT", PRMTOP.index("%FLAG BONDS_INC"))) + 1
NO_IPOL = PRMTOP.partition("%FLAG IPOL")[0]
REFUSED = [
    (NACL, "nacl.gro", lines(*GRO[:400]), "Atoms or the box line are missing"),
    (NACL, "nacl.gro", lines(*GRO[:-1]), "Atoms or the box line are missing"),
    (NACL, "nacl.gro", lines(GRO[0], "673", *GRO[2:]), "must be the box"),
    (NACL, "nacl.gro", lines(*GRO[1:]), "line 2, must be the number of atoms"),
    (NACL, "nacl.gro", lines(*GRO[:5], GRO[5].strip(), *GRO[6:]), "line 6.*fixed columns"),
    (NACL, "nacl.gro", lines(*GRO[:-1], "2 2 0"), "a volume"),
    (XML, "a.pdb", PDB.replace("\nATOM      9", "\n ATOM      9"), "fixed columns"),
    (XML, "a.pdb", lines(*ATOMS[:-1], ATOMS[-1][:52]), "fixed columns"),
    (XML, "a.pdb", lines(*ATOMS, ATOMS[-1]), "22 of the 23 atoms.*its own name"),
    (AMBER, "alanine.inpcrd", INPCRD.rstrip()[:-3], "12 columns"),
    (AMBER, "alanine.prmtop", PRMTOP[:BONDS] + PRMTOP[BONDS + 24 :], "33 values in BONDS_INC"),
    (AMBER, "alanine.prmtop", PRMTOP[:BONDS] + PRMTOP[BONDS + 1 :], "fixed columns of BONDS_INC"),
    (AMBER, "alanine.prmtop", NO_IPOL + section("IPOL"), "POLARIZABILITY"),
    (AMBER, "alanine.prmtop", PRMTOP + section("AMOEBA_FORCEFIELD"), "AMOEBA_FORCEFIELD"),
    (AMBER, "alanine.prmtop", PRMTOP + section("LES_NTYP"), "LES_NTYP"),
    (AMBER, "alanine.prmtop", PRMTOP + section("CMAP_COUNT"), "0 values in CMAP_INDEX"),
    (AMBER, "alanine.prmtop", PRMTOP.replace("1.59994300E+01", "0.00000000E+00"), "never move"),
    (CHARMM, "a.psf", PSF.replace("0 !NNB\n\n", "1 !NNB\n\n2 1 1"), "section !NNB"),
    (CHARMM, "a.psf", PSF + "1 !NTBHOLE\n1 2\n", "section !NTBHOLE"),
    (CHARMM, "a.psf", PSF[: PSF.index("       0 !NPHI")], "no section !NPHI"),
    (CHARMM, "a.psf", PSF.replace("HCL  CL ", "HCL  OM "), "drop the bonds of atom 1"),
    (CHARMM, "a.crd", CRD.replace("    2\n", "    1\n"), "lists 2 atoms"),
    (CHARMM, "a.crd", "* HCl\n*\n", "lists 0 atoms"),
    (XML, "a.pdb", PDB.replace("\nATOM      9", "\n\x1b[32mATOM      9"), "keep all of its spaces"),
    (CHARMM + "salt = 0.1", "a.crd", CRD, "salt needs implicit_solvent"),
    (CHARMM + "salt = 150\nimplicit_solvent = 'HCT'", "a.crd", CRD, "mol/L"),
    (
        "forcefield = ['amber99sb.xml', 'amber99_obc.xml']\npdb = 'a.pdb'\n"
        "implicit_solvent = 'HCT'",
        "a.pdb",
        PDB,
        "counted twice",
    ),
]


@pytest.mark.filterwarnings("ignore:WARNING. duplicate atom")
@pytest.mark.parametrize(("keys", "name", "text", "words"), REFUSED, ids=[r[3] for r in REFUSED])
def test_a_file_that_would_be_misread_is_refused_with_the_cause(folder, keys, name, text, words):
    with pytest.raises(ms.MetashusError, match=words):
        build(folder, keys, {name: text})


MOVED = [line[:30] + "   9.000" + line[38:] for line in ATOMS]
LOCATIONS = [
    f"{line[:16]}{letter}{line[17:]}" for line, letter in ((ATOMS[8], "A"), (MOVED[8], "B"))
]
FIRST_IS_USED = {
    "2 structures": lines("MODEL        1", *ATOMS, "ENDMDL", "MODEL        2", *MOVED, "ENDMDL"),
    "3 structures": lines(*ATOMS, "END", *MOVED, "END", *MOVED, "END"),
    "1 alternate location": lines(*ATOMS[:8], *LOCATIONS, *ATOMS[9:]),
}


@pytest.mark.parametrize("words", FIRST_IS_USED)
def test_further_structures_in_a_pdb_file_are_pointed_out(folder, words):
    expected = energy(build_quietly(folder, XML))
    with pytest.warns(ms.MetashusWarning, match=words):
        assert energy(build(folder, XML, {"a.pdb": FIRST_IS_USED[words]})) == expected


def test_a_cell_of_one_angstrom_is_no_box(folder):
    cell = "CRYST1    1.000    1.000    1.000  90.00  90.00  90.00 P 1           1\n"
    expected = energy(build(folder, XML))
    assert energy(build_quietly(folder, XML, {"a.pdb": cell + PDB})) == expected


LATE_TYPE = "ATOMS\nMASS 1 CL 35.45\nNBFIX\nCL H -0.1 3\nEND\n"
WARNED = [
    (NACL, {"nacl.gro": lines(*GRO, *GRO)}, "Only its first frame"),
    (AMBER, {"alanine.prmtop": PRMTOP + section("MY_TERMS")}, "does not read.*MY_TERMS"),
    (AMBER, {"alanine.prmtop": PRMTOP + section("BOX_DIMENSIONS")}, "coordinates have no box"),
    (
        "system = 'b.xml'\npdb = 'a.pdb'",
        {
            "b.xml": openmm.XmlSerializer.serialize(ALANINE[1]),
            "a.pdb": lines(ATOMS[3], *ATOMS[:3], *ATOMS[4:]),
        },
        "Atom 1 is the hydrogen H1",
    ),
    (AMBER + "switch = 0.8", {}, "switch has no effect"),
    (AMBER + "cutoff = 1\nnonbonded = 'NoCutoff'", {}, "cutoff has no effect"),
    (AMBER + "box = [3, 3, 3]\nnonbonded = 'NoCutoff'", {}, "box has no effect"),
    (CHARMM, {"a.psf": PSF.replace("35.4500           0", "35.4500 1")}, "as fixed"),
    (CHARMM.replace("['a.prm'", "['b.prm', 'a.prm'"), {"b.prm": LATE_TYPE}, "NBFIX of CL and H"),
    (
        XML.replace("'amber99sb.xml'", "['amber99sb.xml', 'b.xml']"),
        {"b.xml": "<ForceField><HarmonicBondForces/></ForceField>"},
        "Did you mean 'HarmonicBondForce'",
    ),
]


@pytest.mark.parametrize(("keys", "files", "words"), WARNED, ids=[w[2] for w in WARNED])
def test_what_has_no_effect_is_named(folder, keys, files, words):
    with pytest.warns(ms.MetashusWarning, match=words):
        build(folder, keys, files)


def test_a_term_without_parameters_in_an_xml_force_field_is_named(folder):
    text = (ROOT / app.__path__[0] / "data/amber99sb.xml").read_text()
    kept = [line for line in text.splitlines() if 'class1="C" class2="N" class3="H"' not in line]
    with pytest.warns(ms.MetashusWarning, match="no parameters for 2 bond.*C-N-H"):
        build(folder, "forcefield = 'b.xml'\npdb = 'a.pdb'", {"b.xml": lines(*kept)})


@pytest.mark.parametrize("salt", [0, 0.15])
def test_implicit_solvent_is_the_same_model_from_every_input(folder, salt):
    keys = f"implicit_solvent = 'OBC2'\nsalt = {salt}\n"
    sim = build(folder, XML + keys)
    assert energy(build(folder, AMBER + keys), positions(sim)) == pytest.approx(
        energy(sim), abs=0.01
    )

    # The same molecule as the PSF file, with charges, from an XML force field.
    xml = """<ForceField><AtomTypes><Type name="CL" class="CL" element="Cl" mass="35.45"/>
    <Type name="H" class="H" element="H" mass="1.008"/></AtomTypes><Residues><Residue name="HCL">
    <Atom name="CL" type="CL"/><Atom name="H" type="H"/><Bond from="0" to="1"/></Residue></Residues>
    <HarmonicBondForce><Bond class1="CL" class2="H" length="0.127" k="251040"/></HarmonicBondForce>
    <NonbondedForce coulomb14scale="1" lj14scale="1">
    <Atom type="H" charge="0" sigma="1" epsilon="0"/>
    <Atom type="CL" charge="-1" sigma="1" epsilon="0"/></NonbondedForce></ForceField>"""
    keys += "constraints = 'None'"
    charged = build(folder, CHARMM + keys, {"a.psf": PSF.replace("CL     0.0", "CL    -1.0")})
    pdb = pdb_text(app.CharmmPsfFile(str(folder / "a.psf")).topology, 10 * positions(charged))
    other = build(
        folder, "forcefield = 'b.xml'\npdb = 'a.pdb'\n" + keys, {"b.xml": xml, "a.pdb": pdb}
    )
    assert energy(charged) == pytest.approx(energy(other), abs=1e-6)
    # OpenMM's own conversion from the concentration is the reference for the salt.
    system = app.CharmmPsfFile(str(folder / "a.psf")).createSystem(
        app.CharmmParameterSet(str(folder / "a.prm")),
        implicitSolvent=app.OBC2,
        implicitSolventSaltConc=salt,
        temperature=300,
        gbsaModel="ACE",
    )
    reference = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(1), reference)
    context.setPositions(positions(charged))
    expected = context.getState(getEnergy=True).getPotentialEnergy()._value
    assert energy(charged) == pytest.approx(expected, abs=1e-5)


def test_rigid_angles_from_amber_are_those_from_the_xml_force_field(folder):
    def constraints(keys):
        system = system_of(build(folder, keys + "constraints = 'HAngles'"))
        rigid = map(system.getConstraintParameters, range(system.getNumConstraints()))
        return {frozenset(ends): length._value for *ends, length in rigid}

    assert constraints(AMBER) == pytest.approx(constraints(XML))


def test_drude_particles_are_refused_or_kept_cold(folder):
    topology, xyz = app.Topology(), []
    chain = topology.addChain()
    for corner in np.ndindex(2, 2, 2):
        residue = topology.addResidue("HOH", chain)
        oxygen = topology.addAtom("O", app.element.oxygen, residue)
        for name in ("H1", "H2"):
            topology.addBond(oxygen, topology.addAtom(name, app.element.hydrogen, residue))
        xyz += list(0.3 * np.array(corner) + [[0, 0, 0], [0.09572, 0, 0], [-0.024, 0.09266, 0]])
    model = app.Modeller(topology, [openmm.Vec3(*x) for x in xyz] * openmm.unit.nanometer)
    model.addExtraParticles(app.ForceField("swm4ndp.xml"))
    keys, drude = "forcefield = 'swm4ndp.xml'\npdb = 'a.pdb'", "kind = 'drude-langevin', dt = 0.001"
    with pytest.raises(ms.MetashusError, match="no Drude particles"):
        build(folder, XML, integrator=drude)
    with pytest.raises(ms.MetashusError, match='give kind = "drude-langevin"'):
        build(folder, keys, {"a.pdb": pdb_text(model.topology, model.positions)})
    sim = build_quietly(folder, keys, integrator=drude)
    sim.contexts[0].getIntegrator().step(600)
    # The oscillators start at 300 K, and their thermostat is at 1 K.
    assert sim.contexts[0].getIntegrator().computeDrudeTemperature()._value < 20
