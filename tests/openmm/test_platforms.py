"""One CV has one value and one force, on every platform and in every box."""

import functools
import gc
import multiprocessing
import warnings
from contextlib import nullcontext

import numpy as np
import openmm
import pytest
from fluids import ATOMS, CUBE, DODECAHEDRON, argon, fluid, nearest, require
from openmm import app

import metashus as ms
from metashus import cv
from metashus.config.file import Config
from metashus.fields.space import Particles, Space
from metashus.openmm import platforms
from metashus.openmm.agreement import cpu_skews_moments
from metashus.openmm.variables import Target, force_of, tie_bonds

PLATFORMS = ["Reference", "CPU", "OpenCL"]
#: Boxes so large that distant pairs overflow a switch, and that no pair that counts is cut off.
BOXES = {
    "rectangular": np.diag([8.0, 9, 10]),
    "skewed": np.array([[11, 0, 0], [0, 11, 0], [5.5, 5.5, 8]]),
}
RNG = np.random.default_rng(0)
#: A cluster across a corner of the box, but for four atoms that are some nm away.
CLUSTER = 0.27 * (np.indices((3, 3, 3)).reshape(3, -1).T[:ATOMS] - 1.2)
CLUSTER += RNG.normal(0, 0.03, CLUSTER.shape)
CLUSTER[-4:] = [[2.9, 0, 0], [0, -2.8, 0.5], [-1.5, 1.5, 1.9], [0.3, 0.2, -3]]
WHOLE = range(0, 18, 2)
BUILTINS = [
    cv.distance(0, 17),
    cv.angle(1, 4, 15),
    cv.dihedral(1, 3, 13, 17),
    cv.coordination(range(5), range(3, ATOMS), r0=0.25, n=12, cutoff=0.45),
    cv.coordination(r0=0.2, n=11, m=50),
    cv.coordination_moment(2, r0=0.25, n=12, cutoff=0.45),
    cv.radius_of_gyration(WHOLE),
    cv.rmsd(CLUSTER + RNG.normal(0, 0.1, CLUSTER.shape), WHOLE),
    cv.formula("a*cos(b)", a=cv.distance(0, 17), b=cv.angle(1, 4, 15)),
]


def space_of(box, atoms=ATOMS):
    return Space.of_particles(Particles(["Ar"] * atoms, box=box))


def on_openmm(definitions, positions, box, platform):
    """Return each CV's value and gradient, from a context that wraps molecules where it can."""
    target, system = Target(space_of(box, len(positions)), positions), openmm.System()
    for _ in positions:
        system.addParticle(40)
    if box is not None:
        # OpenCL takes many seconds to compile. Its kernels for a skewed box serve any box.
        system.setDefaultPeriodicBoxVectors(*BOXES["skewed"] if platform == "OpenCL" else box)
    for group, definition in enumerate(definitions):
        force = force_of(definition, target)
        force.setForceGroup(group)
        system.addForce(force)
        if (bonds := tie_bonds(force, len(positions))).getNumBonds():
            system.addForce(bonds)
    platform = openmm.Platform.getPlatformByName(platform)
    context = openmm.Context(system, openmm.VerletIntegrator(1), platform)
    if box is not None:
        context.setPeriodicBoxVectors(*box)
    context.setPositions(positions)
    for group in range(len(definitions)):
        state = context.getState(getEnergy=True, getForces=True, groups={group})
        yield state.getPotentialEnergy()._value, -state.getForces(asNumpy=True)._value.ravel()


@functools.cache
def scattered(shape):
    """Return the cluster with its atoms in other cells, and what the built-in engine gives."""
    cells = np.random.default_rng(1).integers(-2, 3, (ATOMS, 3))
    cells[WHOLE] = [1, -1, 0]
    positions, space = CLUSTER + cells @ BOXES[shape], space_of(BOXES[shape])
    return positions, [each.field(space).evaluate(positions[None], True) for each in BUILTINS]


@pytest.mark.long_except("CPU-rectangular", "CPU-skewed")
@pytest.mark.parametrize("shape", BOXES)
@pytest.mark.parametrize("platform", PLATFORMS)
def test_each_built_in_has_the_engines_value_and_force_with_atoms_outside_the_box(platform, shape):
    require(platform)
    positions, expected = scattered(shape)
    # A float holds 20 nm to 1e-6 nm, and a switch with n = 12 multiplies that by 12/r0.
    tolerance = 1e-9 if platform == "Reference" else 2e-4
    found = on_openmm(BUILTINS, positions, BOXES[shape], platform)
    for builtin, (value, gradient), (values, slopes) in zip(BUILTINS, found, expected, strict=True):
        if (platform, shape, builtin.label) == ("CPU", "skewed", "coordination_moment"):
            # OpenMM 8.4 gets it wrong. It must be refused where that is so, and only there.
            assert cpu_skews_moments() == (value != pytest.approx(values[0], rel=tolerance))
            if cpu_skews_moments():
                with pytest.raises(ms.MetashusError, match="wrong in a skewed box"):
                    fluid(ms.CV(builtin, (0, 1), sigma=0.1), box=DODECAHEDRON, platform="CPU")
                continue
        assert value == pytest.approx(values[0], rel=tolerance), builtin
        assert np.abs(gradient - slopes[0]).max() < tolerance * np.abs(slopes).max(), builtin


@pytest.mark.parametrize(("n", "m"), [(6, 12), (5, 9), (1, 2), (50, 100), (49, 99)])
def test_the_switch_is_smooth_through_r0_and_finite_far_away_in_single_precision(n, m):
    for y in (0.01, 0.7, 1, 1.3, 400):
        positions = np.array([[0, 0, 0], [0.25 * y, 0, 0]])
        ((value, gradient),) = on_openmm(
            [cv.coordination(r0=0.25, n=n, m=m)], positions, None, "CPU"
        )
        top, bottom = (np.polynomial.Polynomial(np.ones(k)) for k in (n, m))
        slope = (top.deriv()(y) - top(y) / bottom(y) * bottom.deriv()(y)) / bottom(y) / 0.25
        assert value == pytest.approx(top(y) / bottom(y), rel=1e-4, abs=1e-12)
        assert gradient[3] == pytest.approx(slope, rel=1e-4, abs=1e-5)


def test_a_high_moment_of_large_counts_survives_single_precision():
    positions = CLUSTER[:18]
    y = np.linalg.norm(positions[:, None] - positions, axis=2) / 0.8
    counts = (1 / (1 + y**6)).sum(axis=1) - 1
    ((value, _),) = on_openmm([cv.coordination_moment(8, r0=0.8)], positions, None, "CPU")
    assert counts.mean() > 10 * counts.std()
    assert value == pytest.approx(np.mean((counts - counts.mean()) ** 8), rel=1e-3)


@pytest.mark.long_except("33")
@pytest.mark.parametrize("count", [33, 200])
def test_a_formula_of_many_parts_has_the_right_value_and_force(count):
    first, second = (atoms[:count] for atoms in np.triu_indices(ATOMS, 1))
    parts = {f"d{k}": cv.distance(int(first[k]), int(second[k])) for k in range(count)}
    spread = " + ".join(f"({name} - mean)^2" for name in parts)
    formula = cv.formula(f"sqrt({spread}); mean = ({' + '.join(parts)})/{count}", **parts)

    def truth(x):
        return np.linalg.norm(x[first] - x[second], axis=1).std() * count**0.5

    ((value, gradient),) = on_openmm([formula], CLUSTER, None, "Reference")
    moves = 1e-6 * np.eye(3 * ATOMS).reshape(-1, ATOMS, 3)
    assert value == pytest.approx(truth(CLUSTER), rel=1e-12)
    slopes = [(truth(CLUSTER + move) - truth(CLUSTER - move)) / 2e-6 for move in moves]
    np.testing.assert_allclose(gradient, slopes, atol=1e-7)


@pytest.mark.long
def test_on_opencl_a_cv_agrees_with_its_frame_or_is_refused(tmp_path):
    require("OpenCL")
    size = ms.CV(cv.radius_of_gyration([6, 7]), (0, 2), sigma=0.1)
    height = ms.CV("z21", (-3, 3), sigma=0.2, name="height")
    start = argon()[2]
    start[6, 0] = -0.2  # Its partner is inside the box.
    sim = fluid([size, height], positions=start, platform="OpenCL", output=tmp_path, stride=50)
    run = sim.run(300)
    apart = np.linalg.norm(run.positions[:, 6] - run.positions[:, 7], axis=1)
    assert run.positions[0, 6, 0] < 0
    np.testing.assert_allclose(run.cv_values.T, [apart / 2, run.positions[:, 21, 2]], atol=1e-5)

    start[21, 2] = -0.3
    sim.contexts[0].setPositions(start)
    sim.contexts[0].setVelocities(np.zeros_like(start))
    with pytest.raises(ms.MetashusError, match=r"'height' at 1\.\d+, but .* give -0\.\d+"):
        sim.run(300)
    assert ms.load(tmp_path).cv_values[:, 1].max() < 1
    with pytest.raises(ms.MetashusError, match=r"At step 0, .* at 1\.7, but .* give -0\.3"):
        sim.replace(positions=start)
    assert sim.replace(positions=start, platform="CPU").run(50).cv_values[0, 1] < 0
    periodic = ms.CV("z21", (0, 2), sigma=0.2, periodic=True, name="height")
    run = sim.replace(positions=start, cvs=[size, periodic]).run(50)
    assert run.cv_values[0, 1] == pytest.approx(run.positions[0, 21, 2] + 2, abs=1e-5)


def test_on_opencl_a_formula_whose_force_overflows_is_refused():
    require("OpenCL")
    size = ms.CV(cv.radius_of_gyration([6, 7]), (0, 2), sigma=0.1)
    logistic = ms.CV("1/(1 + exp(400*z21))", (0, 1), sigma=0.1)
    with pytest.raises(ms.MetashusError, match="a part of it overflows"):
        fluid([size, logistic], platform="OpenCL")
    fluid([size, logistic], platform="CPU").run(50)


def test_a_skewed_box_warns_where_openmm_takes_an_image_that_is_not_the_nearest():
    with pytest.warns(ms.MetashusWarning, match=r"only up to 0\.849 nm, and the bounds reach 1\.5"):
        fluid(ms.CV(cv.distance(0, 1), (0.2, 1.5), sigma=0.05), box=DODECAHEDRON)
    start = argon(DODECAHEDRON)[2]
    for apart, is_nearest in (([1.1, 0, 0.1], True), ([0, 0, 1.0], False)):
        start[1] = start[0] + apart
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            run = fluid(box=DODECAHEDRON, positions=start, stride=1).run(1)
        true = nearest(run.positions[:, 1] - run.positions[:, 0], DODECAHEDRON)
        assert np.allclose(run.cv_values.T, true) == is_nearest
        assert sum("it has taken" in str(each.message) for each in caught) == (not is_nearest)
    with pytest.warns(ms.MetashusWarning, match="half the box") as caught:
        fluid(ms.CV(cv.distance(0, 1), (0.2, 1.5), sigma=0.05))
    assert len(caught) == 1


def test_a_coordination_number_says_when_its_cut_off_shows():
    with pytest.warns(ms.MetashusWarning, match=r"counts pairs up to 0\.8 nm. So the CV"):
        fluid(ms.CV(cv.coordination(r0=0.5), (0, 20), sigma=0.5))


@pytest.mark.filterwarnings("ignore:In this box")
@pytest.mark.parametrize("moment", [False, True])
def test_a_coordination_number_runs_and_resumes_while_the_box_shrinks(moment, tmp_path):
    switch = {"r0": 0.3, "n": 12}
    count = cv.coordination_moment(2, **switch) if moment else cv.coordination(**switch)
    barostat = openmm.MonteCarloBarostat(3000, 300, 1)
    sim = fluid(
        ms.CV(count, (0, 9), sigma=0.5),
        forces=[barostat],
        box=1.5 * CUBE,
        output=tmp_path,
        stride=50,
    )
    # OpenMM's force for a moment takes any box, so its cut-off stays.
    with nullcontext() if moment else pytest.warns(ms.MetashusWarning, match="box has shrunk"):
        sim.run(250)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        resumed = ms.resume(tmp_path)
        run = resumed.run(1)
    assert resumed.contexts[0].getStepCount() == 251
    boxes = run.to_mdtraj().unitcell_vectors
    assert boxes[-1, 0, 0] < 0.75 * 3
    for x, box, value in zip(run.positions, boxes, run.cv_values[:, 0], strict=True):
        counts = (1 / (1 + (nearest(x[:, None] - x, box) / 0.3) ** 12)).sum(axis=1) - 1
        assert value == pytest.approx(counts.var() if moment else counts.sum() / 2, abs=1e-3)


def test_a_box_that_is_too_small_for_the_systems_own_cut_off_says_so():
    sim = fluid(forces=[openmm.MonteCarloBarostat(1e5, 300, 1)], box=0.65 * CUBE)
    with pytest.raises(ms.MetashusError, match="larger box, a shorter cut-off"):
        sim.run(500)


def test_a_topologys_other_box_is_not_used_and_is_named():
    topology, system, _ = argon()
    topology.setPeriodicBoxVectors(1.5 * CUBE)
    with pytest.warns(ms.MetashusWarning, match=r"system's box \[\[2.0.* topology's \[\[3.0"):
        sim = fluid(topology=topology)
    assert sim.contexts[0].getState().getPeriodicBoxVolume()._value == pytest.approx(8)
    system.setDefaultPeriodicBoxVectors(*topology.getPeriodicBoxVectors())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fluid(topology=topology, system=system)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_worker_outlives_a_simulation_that_its_parent_has_dropped():
    def work():
        gc.collect()
        fluid().run(10)

    circle = [fluid()]
    circle.append(circle)
    process = multiprocessing.get_context("fork").Process(target=work, daemon=True)
    gc.disable()
    try:
        del circle
        process.start()
    finally:
        gc.enable()
    process.join(60)
    assert process.exitcode == 0


def test_a_processor_behind_opencl_is_not_the_default_platform():
    chosen = platforms.platform_name(None, 1000)
    processors = ["pthread-haswell-AMD EPYC", "cpu-znver3", "12th Gen Intel(R) Core(TM) i7-1260P"]
    cards = ["NVIDIA GeForce RTX 4090", "gfx90a", "Apple M2", "Intel(R) Arc(TM) A770 Graphics"]
    assert [platforms._is_processor(name) for name in processors + cards] == [1] * 3 + [0] * 4
    if chosen != "CPU":
        platform, system = openmm.Platform.getPlatformByName(chosen), argon()[1]
        context = openmm.Context(system, openmm.VerletIntegrator(1), platform)
        assert "Portable" not in platform.getPropertyValue(context, "DeviceName")
        assert chosen != "OpenCL" or "Portable" not in platform.getPropertyValue(
            context, "OpenCLPlatformName"
        )


@pytest.mark.long_except("CPU", "Reference")
@pytest.mark.parametrize("platform", PLATFORMS)
def test_a_configuration_minimises_on_its_platform_unless_that_crashes(
    platform, tmp_path, monkeypatch
):
    require(platform)
    topology, system, positions = argon()
    positions[1] = positions[0] + [0.2, 0, 0]
    with open(tmp_path / "a.pdb", "w") as file:
        app.PDBFile.writeFile(topology, 10 * positions, file)
    (tmp_path / "a.xml").write_text(openmm.XmlSerializer.serialize(system))
    (tmp_path / "a.toml").write_text(f"""
        steps = 1
        temperature = 300
        molecule = {{ pdb = "a.pdb", system = "a.xml", platform = "{platform}" }}
        cv = {{ kind = "radius_of_gyration", atoms = [6, 7], bounds = [0, 2], sigma = 0.1 }}
        method = {{ kind = "well-tempered", bias_factor = 10, height = 1.2, pace = 50 }}
        integrator = {{ kind = "langevin-middle", dt = 0.002 }}
    """)
    used, minimise = [], openmm.LocalEnergyMinimizer.minimize
    monkeypatch.setattr(
        openmm.LocalEnergyMinimizer,
        "minimize",
        lambda context: used.append(context.getPlatform().getName()) or minimise(context),
    )
    context = Config(tmp_path / "a.toml").simulation().contexts[0]
    assert used == ["CPU" if platforms._emulates(context) else platform]
    assert context.getState(getEnergy=True).getPotentialEnergy()._value < 1
