"""`ms.ase.attach`, on ASE's own dynamics and calculators."""

import warnings

import numpy as np
import pytest
from scipy import integrate
from support import ROOM_KT, assert_near

import metashus as ms

ase = pytest.importorskip("ase")
from ase import md, units  # noqa: E402
from ase.build import bulk  # noqa: E402
from ase.calculators.calculator import Calculator  # noqa: E402
from ase.calculators.emt import EMT  # noqa: E402
from ase.constraints import FixAtoms, FixBondLengths  # noqa: E402
from ase.io import read  # noqa: E402
from ase.md import andersen, nptberendsen, nvtberendsen  # noqa: E402
from ase.optimize import BFGS  # noqa: E402

EV = 96.48533212331002
HILLS = ms.WellTempered(bias_factor=10, height=2, pace=2)
DISTANCE = ms.CV(ms.cv.distance(0, 3), (0.15, 0.5), sigma=0.01, name="d")


def attach(*arguments, **options):
    """With one monitor by default, so that the tests share their compiled code."""
    return ms.ase.attach(*arguments, **{"monitor": {"U": ms.cv.energy()}} | options)


def alloy(skew=1.0):
    """Eight atoms in a cell so small and so skewed that most nearest images are in other cells."""
    random = np.random.default_rng(1)
    atoms = bulk("Cu", cubic=True, a=3.7) * (2, 1, 1)
    atoms.symbols[[1, 6]] = "Au"
    shear = skew * np.array([[0, 0.1, 0.05], [0, 0, 0.15], [0, 0, 0]])
    atoms.set_cell(atoms.cell @ (np.eye(3) + shear), scale_atoms=True)
    atoms.positions += random.normal(0, 0.06, (8, 3)) + random.integers(-1, 2, (8, 3)) @ atoms.cell
    atoms.set_momenta(random.normal(0, 1, (8, 3)))
    atoms.set_momenta(atoms.get_momenta() - atoms.get_momenta().mean(axis=0))
    atoms.calc = EMT()
    return atoms


def langevin(atoms, dt=2, **options):
    options = {"temperature_K": 300, "friction": 0.01 / units.fs, "fixcm": False} | options
    return md.Langevin(atoms, dt * units.fs, rng=np.random.default_rng(2), **options)


def numerical_forces_and_stress(atoms, h=1e-6):
    def energy(shift=0, strain=0):
        moved = atoms.copy()
        moved.calc = atoms.calc
        moved.positions += shift
        moved.set_cell(moved.cell @ (np.eye(3) + strain), scale_atoms=True)
        return moved.get_potential_energy()

    shifts = h * np.eye(3 * len(atoms)).reshape(-1, len(atoms), 3)
    forces = np.reshape([energy(-each) - energy(each) for each in shifts], (-1, 3))
    strains = [(each + each.T) / 2 for each in h * np.eye(9).reshape(9, 3, 3)]
    stress = np.reshape([energy(0, each) - energy(0, -each) for each in strains], (3, 3))
    return forces / (2 * h), stress / (2 * h * atoms.get_volume())


def absolute(x):
    return x[0] * x[4], np.eye(24)[0] * x[4] + np.eye(24)[4] * x[0]


PAIR = ms.cv.distance(0, 3)
DEFINITIONS = {
    "distance": PAIR,
    "angle": ms.cv.angle(0, 3, 5),
    "dihedral": ms.cv.dihedral(0, 3, 5, 6),
    "coordination": ms.cv.coordination("Au", "element Cu", r0="2.6 A"),
    "moment": ms.cv.coordination_moment(2, "Cu", r0=0.26),
    "centres": ms.cv.distance("Au", [0, 2]),
    "position": ms.cv.position(1, "y", origin=4),
    "gyration": ms.cv.radius_of_gyration(),
    "combined": ms.cv.formula("a*b", a=PAIR, b=ms.cv.position(2, "x")),
    "formula": "x0*y1 + z2",
    "function": absolute,
    "energy": ms.cv.energy(),
}


@pytest.mark.long_except("distance-1")
@pytest.mark.filterwarnings("ignore::metashus.MetashusWarning")
@pytest.mark.parametrize("skew", [1, 0])
@pytest.mark.parametrize("name", DEFINITIONS)
def test_forces_and_stress_are_derivatives_of_the_energy(name, skew):
    atoms, definition = alloy(skew), DEFINITIONS[name]
    probe = langevin(alloy(skew))
    record = attach(probe, DISTANCE, ms.Unbiased(), monitor={"q": definition}, stride=1)
    probe.run(1)
    start = record.result().values("q")[0]
    width = 0.3 * abs(start)
    cv = ms.CV(definition, (start - width, start + width), sigma=width / 4, name="q")
    if name == "dihedral":
        cv = ms.CV(definition, (-np.pi, np.pi), sigma=0.3, periodic=True)
    wall = ms.Restraint(ms.cv.distance(2, 5), k="1 eV/A^2", upper="2 A")
    dynamics = langevin(atoms)
    attach(dynamics, cv, HILLS, restraints=[wall])
    atoms.set_cell(atoms.cell @ [[1, 0, 0], [0.01, 1.01, 0], [0, 0.02, 1]], scale_atoms=True)
    dynamics.run(5)
    plain = atoms.copy()
    plain.calc = EMT()
    forces, stress = numerical_forces_and_stress(atoms)
    np.testing.assert_allclose(atoms.get_forces(), forces, atol=1e-6)
    np.testing.assert_allclose(atoms.get_stress(voigt=False), stress, atol=1e-7)
    restraint = 0.5 * (atoms.get_distance(2, 5, mic=True) - 2) ** 2
    assert atoms.get_potential_energy() - plain.get_potential_energy() > restraint + 0.005


def make(name, atoms):
    """One of ASE's dynamics at 300 K, if this release of ASE has it."""
    fs, bar = units.fs, units.bar
    chain = {"temperature_K": 300, "tdamp": 50 * fs}
    npt = chain | {"pressure_au": bar, "pdamp": 300 * fs}
    weak = {"temperature_K": 300, "taut": 50 * fs}
    weak_npt = weak | {"pressure_au": bar, "compressibility_au": 1.0, "taup": 300 * fs}
    if name.startswith(("Nose", "Iso", "MTK", "Masked")):
        module = pytest.importorskip("ase.md.nose_hoover_chain")
        options = {"NoseHooverChainNVT": chain, "MaskedMTKNPT": npt | {"mask": (1, 0, 1)}}
        options = options.get(name, npt)
    else:
        module, options = {
            "Langevin": (md, {"temperature_K": 300, "friction": 0.1, "fixcm": False}),
            "VelocityVerlet": (md, {}),
            "Andersen": (andersen, {"temperature_K": 300, "andersen_prob": 0.01}),
            "NVTBerendsen": (nvtberendsen, weak),
            "NPTBerendsen": (nptberendsen, weak_npt),
            "Inhomogeneous_NPTBerendsen": (nptberendsen, weak_npt),
            "Bussi": ("bussi", weak),
            "LangevinBAOAB": ("langevinbaoab", {"temperature_K": 300, "externalstress": -bar}),
            "MelchionnaNPT": (
                "melchionna",
                {"temperature_K": 300, "externalstress": bar, "ttime": 50 * fs, "pfactor": 100},
            ),
        }[name]
        module = pytest.importorskip(f"ase.md.{module}") if isinstance(module, str) else module
    if not hasattr(module, name):
        pytest.skip(f"This ASE has no {name}.")
    with warnings.catch_warnings(action="ignore"):
        return getattr(module, name)(atoms, fs, **options)


class CountingEMT(EMT):
    calls = 0

    def check_state(self, atoms, tol=1e-15):
        """As some machine-learned calculators do, count a change of ``info`` as a change."""
        changes = super().check_state(atoms, tol)
        return changes or (["info"] if atoms.info != self.atoms.info else [])

    def calculate(self, *arguments):
        self.calls += 1
        super().calculate(*arguments)


@pytest.mark.filterwarnings("ignore:.*(Berendsen|VelocityVerlet)")
@pytest.mark.parametrize(
    "name",
    [
        *("Langevin", "VelocityVerlet", "Andersen", "Bussi", "NVTBerendsen", "NPTBerendsen"),
        *("Inhomogeneous_NPTBerendsen", "NoseHooverChainNVT", "IsotropicMTKNPT", "MTKNPT"),
        *("MaskedMTKNPT", "LangevinBAOAB", "MelchionnaNPT"),
    ],
)
def test_every_dynamics_records_each_step_once_and_costs_no_further_force_call(name):
    plain, atoms, seen = alloy(), alloy(), []
    plain.calc, atoms.calc = CountingEMT(), CountingEMT()
    make(name, plain).run(12)
    dynamics = make(name, atoms)
    if name != "VelocityVerlet":
        with pytest.raises(ms.MetashusError, match="not the 300 K"):
            attach(dynamics, DISTANCE, HILLS, temperature=310)
    bias = attach(dynamics, DISTANCE, HILLS, temperature=300, stride=1)
    dynamics.attach(lambda: seen.append((atoms.copy(), atoms.calc.results["energy"])))
    for steps in (5, 0, 7):
        dynamics.run(steps)
    run, (frames, energies) = bias.result(), zip(*seen[1:], strict=True)
    np.testing.assert_allclose(run.times, 0.001 * np.arange(1, 13))
    distances = [frame.get_distance(0, 3, mic=True) / 10 for frame in frames]
    np.testing.assert_allclose([run.cv_values[:, 0], run.values(PAIR)], [distances] * 2)
    np.testing.assert_allclose(run.values("U"), EV * np.array(energies))
    assert (run.frame_bias[2:] > 0).all() and atoms.calc.calls == plain.calc.calls


@pytest.mark.long
@pytest.mark.parametrize("name", ["NoseHooverChainNVT", "IsotropicMTKNPT", "MTKNPT"])
def test_dynamics_under_a_fixed_bias_keeps_its_conserved_energy(name):
    atoms, conserved, biases = alloy(), [], []
    dynamics = make(name, atoms)
    cv = ms.CV(PAIR, (0.15, 0.5), sigma=0.005, name="d")
    bias = attach(dynamics, cv, ms.Static("5000*(d - 0.35)^2"), stride=1)
    dynamics.attach(lambda: conserved.append(dynamics.get_conserved_energy()))
    dynamics.run(300)
    biases = bias.result().frame_bias / EV
    assert np.ptp(conserved) < 0.02 * np.ptp(biases)


class Dimer(Calculator):
    """Two atoms in a double well, in kJ/mol of the distance in nm."""

    implemented_properties = ("energy", "forces")

    @staticmethod
    def well(r):
        return 15 * (((r - 0.3) / 0.06) ** 2 - 1) ** 2

    def calculate(self, atoms, properties, changes):
        vector = (atoms.positions[1] - atoms.positions[0]) / 10
        r = np.linalg.norm(vector)
        force = (self.well(r + 1e-6) - self.well(r - 1e-6)) / 2e-6 * vector / r / EV / 10
        self.results = {"energy": self.well(r) / EV, "forces": np.array([force, -force])}


@pytest.mark.long
@pytest.mark.statistical
@pytest.mark.parametrize(
    ("method", "resolution"),
    [
        (ms.WellTempered(bias_factor=6, height=1, pace=20), {"sigma": 0.01}),
        (ms.Auto(barrier=20), {}),
    ],
)
def test_a_dimer_gives_its_exact_difference(method, resolution):
    atoms = ase.Atoms("Ar2", [[0, 0, 0], [2.4, 0, 0]], calculator=Dimer())
    dynamics = langevin(atoms, dt=10, friction=0.005 / units.fs)
    cv = ms.CV(ms.cv.distance(0, 1), ("2 A", "4 A"), name="r", **resolution)
    bias = attach(dynamics, cv, method)
    dynamics.run(100_000)
    near, far = (
        integrate.quad(lambda r: r * r * np.exp(-Dimer.well(r) / ROOM_KT), *ends)[0]
        for ends in ((0.2, 0.3), (0.3, 0.4))
    )
    difference = bias.result().difference("r < 0.3", "r > 0.3")
    assert_near(difference, ROOM_KT * np.log(near / far), most=0.6)


@pytest.mark.filterwarnings("ignore:.*set-aside")
def test_a_restart_from_the_trajectory_goes_on_at_its_step(tmp_path):
    def job(atoms, steps):
        atoms.calc, trajectory = EMT(), str(tmp_path / "md.traj")
        dynamics = langevin(atoms, trajectory=trajectory, append_trajectory=True, loginterval=10)
        bias = attach(dynamics, DISTANCE, HILLS, output=tmp_path / "run", resume=True)
        dynamics.run(steps)
        return bias.result()

    first = job(alloy(), 27)
    run, frames = job(read(tmp_path / "md.traj"), 30), read(tmp_path / "md.traj", "1:")
    assert run.steps == 50 and (run.bias >= first.bias).all()
    np.testing.assert_allclose(run.times, [0.002 * each.info["metashus_step"] for each in frames])
    np.testing.assert_allclose(10 * run.positions, [each.positions for each in frames])
    stored, frames[-1].calc = frames[-1].get_potential_energy(), EMT()
    assert stored == pytest.approx(frames[-1].get_potential_energy())
    assert job(alloy(), 10).steps == 60  # Atoms without a step go on from the checkpoint.
    changed = alloy()
    changed.set_constraint(FixAtoms([0]))
    with pytest.raises(ms.MetashusError, match="constraints was"):
        job(changed, 1)


@pytest.mark.long
def test_exported_frames_have_their_own_cell_and_the_report_is_written(tmp_path):
    atoms, cells = alloy(), []
    dynamics = make("MTKNPT", atoms)
    attach(dynamics, DISTANCE, HILLS, output=tmp_path / "run", frame_atoms="Au").result()
    dynamics.attach(lambda: cells.append(atoms.cell.array.copy()), interval=10)
    dynamics.run(300)
    atoms.calc.bias.result()
    run = ms.load(tmp_path / "run")
    frames = read(run.export(tmp_path / "out.traj"), ":")
    assert frames[0].get_chemical_formula() == "Au2" and "metashus_step" not in frames[0].info
    np.testing.assert_allclose([each.cell.array for each in frames], cells[1:], atol=1e-12)
    np.testing.assert_allclose(
        1000 * run.to_mdtraj().unitcell_volumes, np.linalg.det(cells[1:]), 1e-5
    )
    assert "ASE" in run.report(tmp_path / "report.html").read_text("utf-8")


def test_a_job_that_was_killed_before_it_saved_a_step_keeps_the_trajectorys_count(tmp_path):
    attach(langevin(alloy()), DISTANCE, HILLS, output=tmp_path)
    atoms = alloy()
    atoms.info["metashus_step"] = 100
    dynamics = langevin(atoms)
    bias = attach(dynamics, DISTANCE, HILLS, output=tmp_path, resume=True)
    dynamics.run(10)
    dynamics.call_observers()
    dynamics.nsteps = 0
    with pytest.warns(ms.MetashusWarning, match="went back from 110 to 0"):
        dynamics.run(10)
    np.testing.assert_allclose(bias.result().times, [0.22, 0.24])


def test_any_constraint_of_the_dynamics_holds():
    atoms = alloy()
    atoms.set_constraint([FixAtoms([0]), FixBondLengths([(3, 5)])])
    start, dynamics = atoms.copy(), langevin(atoms)
    attach(dynamics, DISTANCE, HILLS)
    dynamics.run(10)
    np.testing.assert_array_equal(atoms.positions[0], start.positions[0])
    assert atoms.get_distance(3, 5, mic=True) == pytest.approx(start.get_distance(3, 5, mic=True))


def test_attaching_again_replaces_the_bias():
    atoms = alloy()
    dynamics = langevin(atoms)
    first = attach(dynamics, DISTANCE, HILLS)
    dynamics.run(4)
    second = attach(dynamics, DISTANCE, HILLS)
    assert atoms.get_potential_energy() == atoms.calc.unbiased.get_potential_energy(atoms)
    dynamics.run(3)
    assert (first.result().steps, second.result().steps) == (4, 3)
    np.testing.assert_allclose(second.result().times, [0.01, 0.012, 0.014])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda d: d.set_temperature(temperature_K=400), "temperature has changed"),
        (lambda d: d.set_timestep(units.fs), "time step has changed"),
        (lambda d: setattr(d.atoms, "calc", EMT()), "calculator has changed"),
        (lambda d: d.atoms.calc.bias.update(0.3), "Call dynamics.run"),
        (lambda d: attach(BFGS(d.atoms), DISTANCE, HILLS), "BFGS does not sample"),
        (lambda d: attach(d.atoms, DISTANCE, HILLS), "Give ASE's molecular dynamics"),
        (lambda d: attach(d, DISTANCE, HILLS, frame_atoms="Ag"), "system: Cu Au"),
    ],
)
def test_mistakes_are_refused(change, words):
    dynamics = langevin(alloy())
    attach(dynamics, DISTANCE, HILLS)
    with pytest.raises(ms.MetashusError, match=words):
        change(dynamics)
        dynamics.run(2)


def test_bounds_in_angstrom_and_a_missing_thermostat_get_warnings():
    with pytest.warns(ms.MetashusWarning, match="Lengths are in nm"):
        attach(langevin(alloy()), ms.CV(PAIR, (1.5, 5), sigma=0.1), HILLS)
    with pytest.warns(ms.MetashusWarning, match="no thermostat"):
        attach(make("VelocityVerlet", alloy()), DISTANCE, HILLS, temperature=300)


@pytest.mark.long
@pytest.mark.parametrize("method", [ms.Parallel(HILLS), ms.Auto(barrier=30, pace=2)])
def test_a_parallel_bias_on_many_cvs_has_the_right_forces_and_stress(tmp_path, method):
    atoms = alloy()
    cvs = [ms.CV(ms.cv.distance(0, k), (0.15, 0.6), sigma=0.02, wall=100) for k in range(1, 7)]
    dynamics = make("MTKNPT", atoms)
    bias = attach(dynamics, cvs, method, output=tmp_path, stride=1)
    dynamics.run(21)
    forces, stress = numerical_forces_and_stress(atoms)
    np.testing.assert_allclose(atoms.get_forces(), forces, atol=1e-6)
    np.testing.assert_allclose(atoms.get_stress(voigt=False), stress, atol=1e-7)
    assert np.abs(forces - atoms.calc.unbiased.get_forces(atoms)).max() > 1e-3
    assert bias.result().frame_bias[-1] > 0 and ms.load(tmp_path).cv_values.shape == (21, 6)
