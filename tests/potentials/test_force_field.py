"""The energy and forces of `Molecule` against OpenMM's, and the systems that it refuses."""

import copy
import functools
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import openmm
import pytest
from openmm import app, unit
from peptides import molecule_of, simulation
from support import DATA, long_unless

import metashus as ms
from metashus.base.errors import SettingError
from metashus.drivers.driver import engine_of
from metashus.jit.source import Source
from metashus.openmm import generator
from metashus.potentials import Molecule, molecule
from metashus.potentials.molecule_parameters import UnsupportedSystemError
from metashus.potentials.potential import Landscape

REFERENCE = openmm.Platform.getPlatformByName("Reference")
PEPTIDES = ["ala2", "ala-pro", "ala4", "leu-thr", "val-phe", "enkephalin"]
FORCE_FIELDS = {
    "amber99sb": ["amber99sb.xml"],
    "amber99sb-obc": ["amber99sb.xml", "amber99_obc.xml"],  # A GBSAOBCForce.
    "amber14": ["amber14-all.xml"],
    "amber14-obc": ["amber14-all.xml", "implicit/obc2.xml"],  # A CustomGBForce.
}


@functools.cache
def force_field(*files):
    return app.ForceField(*files)


def peptide(name="ala2", files=("amber99sb.xml",), **options):
    pdb = app.PDBFile(str(DATA / f"peptides/{name}.pdb"))
    pdb.topology.setUnitCellDimensions([3, 3, 3])  # Only a periodic force uses it.
    return pdb.topology, force_field(*files).createSystem(pdb.topology, **options), pdb.positions


def hot_frames(system, positions, count=16):
    """Return OpenMM's positions at 600 K, and its energies and gradients there."""
    integrator = openmm.LangevinMiddleIntegrator(600, 50, 0.001)
    integrator.setRandomNumberSeed(1)
    context, frames = openmm.Context(system, integrator, REFERENCE), []
    context.setPositions(positions)
    for _ in range(count):
        integrator.step(20)
        state = context.getState(getPositions=True, getEnergy=True, getForces=True)
        x, forces = state.getPositions(asNumpy=True), state.getForces(asNumpy=True)
        frames.append((x._value.ravel(), state.getPotentialEnergy()._value, -forces._value.ravel()))
    return map(np.array, zip(*frames, strict=True))


def assert_agrees_with_openmm(topology, system, positions, shift=0.0):
    points, energies, gradients = hot_frames(system, positions)
    field = Landscape(Molecule(topology, system, positions)).energy
    our_energies, our_gradients = field.evaluate(points + shift, gradient=True)
    # An energy may be near zero by chance, so the scale is the typical size over the frames.
    assert abs(our_energies - energies).max() < 1e-5 * np.sqrt(np.mean(energies**2))
    assert abs(our_gradients - gradients).max() < 1e-4 * np.sqrt(np.mean(gradients**2))


@pytest.mark.parametrize(
    ("name", "files"),
    [long_unless(name == "ala2", name, files) for name in PEPTIDES for files in FORCE_FIELDS],
)
def test_hot_peptides_have_openmms_energies_and_forces(name, files):
    assert_agrees_with_openmm(*peptide(name, FORCE_FIELDS[files]))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"implicitSolvent": app.OBC2, "constraints": app.HBonds},
        {"implicitSolvent": app.OBC2, "implicitSolventSaltConc": 0.15 * unit.molar},
        {"implicitSolvent": app.OBC2, "soluteDielectric": 2.0, "solventDielectric": 20.0},
    ],
    ids=["vacuum", "water", "salt", "dielectrics"],
)
def test_a_drug_from_amber_files_has_openmms_energies_and_forces(options):
    """Erlotinib has GAFF's parameters, and a triple bond with angles near 180°."""
    prmtop = app.AmberPrmtopFile(str(DATA / "inputs/erlotinib.prmtop"))
    positions = app.AmberInpcrdFile(str(DATA / "inputs/erlotinib.inpcrd")).positions
    assert_agrees_with_openmm(prmtop.topology, prmtop.createSystem(**options), positions)


def test_a_molecule_that_has_drifted_far_loses_no_precision():
    assert_agrees_with_openmm(*peptide(files=FORCE_FIELDS["amber99sb-obc"]), shift=1e5)


@pytest.mark.parametrize("seed", range(5))
def test_random_terms_on_any_atoms_in_any_order_agree_with_openmm(seed):
    """There are repeated and reversed terms, terms without bonds, and all periodicities to 6."""
    rng, (topology, system, positions) = np.random.default_rng(seed), peptide()
    bonds, angles = openmm.HarmonicBondForce(), openmm.HarmonicAngleForce()
    torsions = openmm.PeriodicTorsionForce()
    for _ in range(40):
        a, b, c, d = rng.permutation([4, 6, 8, 10, 14]).tolist()[:4]
        bonds.addBond(a, b, rng.uniform(0.1, 0.3), rng.uniform(0, 1e3))
        angles.addAngle(a, b, c, rng.uniform(0, np.pi), rng.uniform(0, 10))
        torsions.addTorsion(a, b, c, d, int(rng.integers(1, 7)), rng.uniform(-4, 4), rng.normal())
    for force in (bonds, angles, torsions):
        system.addForce(force)
    assert_agrees_with_openmm(topology, system, positions)


def test_three_atoms_exactly_on_a_line_have_finite_forces():
    topology, system, angles = app.Topology(), openmm.System(), openmm.HarmonicAngleForce()
    residue = topology.addResidue("CO2", topology.addChain())
    for symbol in "OCO":
        topology.addAtom(symbol, app.Element.getBySymbol(symbol), residue)
        system.addParticle(14)
    angles.addAngle(0, 1, 2, np.pi, 500)
    system.addForce(angles)
    line = np.outer([-0.116, 0, 0.116], [1, 0, 0])
    field = Landscape(Molecule(topology, system, line)).energy
    energy, gradient = field.evaluate(line.reshape(1, -1), gradient=True)
    assert abs(energy) < 1e-8
    assert abs(gradient).max() < 1e-8


@pytest.mark.parametrize(
    ("name", "files"),
    [
        long_unless(True, "ala2", "amber99sb-obc"),
        long_unless(False, "val-phe", "amber14"),  # Its 48 atoms fill three vectors exactly.
        long_unless(False, "enkephalin", "amber14-obc"),
    ],
)
def test_a_replica_has_the_same_bits_alone_and_in_lanes(name, files):
    topology, system, positions = peptide(name, FORCE_FIELDS[files])
    points, *_ = hot_frames(system, positions)
    field, source = Landscape(Molecule(topology, system, positions)).energy, Source(16)
    source.add(f"""
        @entry
        def evaluate(x, energy, gradient, numbers):
            row(energy, 16)[0] = {field.emit(source, True)}(
                row(x, 16), row(gradient, 16), row(numbers, 1)
            )
    """)
    energies, gradients = np.empty(16), np.empty(points.T.shape)
    source.load().evaluate(points.T.copy(), energies, gradients, np.array(source.numbers))
    alone = field.evaluate(points, gradient=True)
    np.testing.assert_array_equal(energies, alone[0])
    np.testing.assert_array_equal(gradients.T, alone[1])


def nonbonded(system):
    return next(force for force in system.getForces() if isinstance(force, openmm.NonbondedForce))


def add_offset(system):
    nonbonded(system).addGlobalParameter("strength", 0)
    nonbonded(system).addParticleParameterOffset("strength", 0, 1, 0, 0)


def make_bonds_periodic(system):
    bonds = next(f for f in system.getForces() if isinstance(f, openmm.HarmonicBondForce))
    bonds.setUsesPeriodicBoundaryConditions(True)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda s: s.addForce(openmm.CustomBondForce("r")), "a CustomBondForce"),
        (lambda s: s.addForce(openmm.CMAPTorsionForce()), "a CMAPTorsionForce"),
        (lambda s: s.addForce(openmm.MonteCarloBarostat(1, 300)), "a MonteCarloBarostat"),
        (lambda s: s.addForce(copy.copy(nonbonded(s))), "more than one NonbondedForce"),
        (lambda s: s.setParticleMass(3, 0), r"an atom without mass \(atom 3"),
        (
            lambda s: s.setVirtualSite(3, openmm.TwoParticleAverageSite(0, 1, 0.5, 0.5)),
            r"a virtual site \(TwoParticleAverageSite, atom 3",
        ),
        (lambda s: nonbonded(s).setIncludeDirectSpace(False), "direct-space"),
        (lambda s: [s.addParticle(1) for _ in range(2000)], "more than 2,000 atoms"),
        (add_offset, "parameter offsets"),
        (make_bonds_periodic, r"a periodic box \(in its HarmonicBondForce"),
    ],
)
def test_an_unsupported_part_is_refused_by_name(change, named):
    topology, system, positions = peptide()
    change(system)
    with pytest.raises(UnsupportedSystemError, match=f"{named}.*ms.openmm.Simulation"):
        Molecule(topology, system, positions)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"nonbondedMethod": app.CutoffNonPeriodic}, "a cut-off"),
        ({"nonbondedMethod": app.PME}, r"a periodic box \(NonbondedForce with PME"),
        *(
            (
                {"files": ["amber99sb.xml", f"implicit/{model}.xml"]},
                "CustomGBForce that is not OBC2",
            )
            for model in ("hct", "obc1", "gbn2")
        ),
    ],
)
def test_cut_offs_boxes_and_other_solvents_are_refused_by_name(options, named):
    with pytest.raises(UnsupportedSystemError, match=f"{named}.*ms.openmm.Simulation"):
        Molecule(*peptide(**options))


def test_the_check_against_openmm_finds_a_term_that_was_lost(monkeypatch):
    def without_a_torsion(system):
        terms = read(system)
        weakest = np.where(terms.torsions[:, 6] > 0, terms.torsions[:, 6], np.inf).argmin()
        return replace(terms, torsions=np.delete(terms.torsions, weakest, axis=0))

    read = molecule.read_force_field
    monkeypatch.setattr(molecule, "read_force_field", without_a_torsion)
    with pytest.raises(UnsupportedSystemError, match="OpenMM computes differently"):
        Molecule(*peptide())


def test_positions_of_another_molecule_are_refused():
    topology, system, positions = peptide()
    with pytest.raises(SettingError, match=r"22 atoms.*shape \(21, 3\)"):
        Molecule(topology, system, positions[1:])


def test_positions_in_angstroms_are_refused():
    topology, system, positions = peptide()
    with pytest.raises(SettingError, match="in Å"):
        simulation(Molecule(topology, system, positions.value_in_unit(unit.angstrom)))


def test_a_pickled_molecule_has_the_same_energy():
    original = Molecule(*peptide())
    assert pickle.loads(pickle.dumps(original))(original.start) == original(original.start)


def test_the_check_leaves_the_random_numbers_of_runs_on_openmm_alone():
    generator.seed(7)
    before = generator.get_state()
    Molecule(*peptide())
    assert generator.get_state() == before


@pytest.mark.long
def test_a_large_molecule_runs_in_lanes_on_a_small_stack_as_it_does_alone():
    """The restraint, the formula and the monitor each need a temporary row for all coordinates."""
    topology, _, positions = peptide("enkephalin")
    model = app.Modeller(topology, positions)
    for k in range(1, 6):
        model.add(topology, [x + openmm.Vec3(3 * k, 0, 0) * unit.nanometer for x in positions])
    large = molecule_of(model.topology, model.positions, files=FORCE_FIELDS["amber99sb-obc"])
    ends = ms.cv.distance(0, 500)
    options = {"restraints": [ms.Restraint(ends, k=10, upper=1)], "monitor": {"ends": ends}}
    cv = ms.CV(ms.cv.formula("a + b", a=ends, b=ms.cv.distance(5, 99)), (0, 40), sigma=0.2)
    method = ms.WellTempered(bias_factor=10, height=1.2, pace=5)
    sim = simulation(large, cv, method, stride=5, **options)
    assert engine_of(sim).lanes(16) == 16
    ms.run_ensemble(sim, 1, 16, threads=1)  # The compiler itself needs a large stack.
    usual = threading.stack_size(2**18)
    try:
        with ThreadPoolExecutor(1) as pool:
            replicas = pool.submit(ms.run_ensemble, sim, 50, 16, threads=1).result()
    finally:
        threading.stack_size(usual)
    np.testing.assert_array_equal(replicas[0].positions, sim.run(50).positions)


@pytest.mark.long
def test_replicas_of_a_molecule_use_lanes_even_with_frequent_hills_on_two_cvs():
    angles = ms.cv.phi(1), ms.cv.psi(1)
    cvs = [ms.CV(angle, ("-pi", "pi"), sigma=0.35, periodic=True) for angle in angles]
    method = ms.WellTempered(bias_factor=10, height=1.2, pace=50)
    assert engine_of(simulation(cvs=cvs, method=method)).lanes(16) == 16
