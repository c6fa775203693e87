"""Checks that a molecule in the built-in engine samples the right ensemble at 4 fs.

    python benchmarks/peptide_sampling.py [drift] [torsions] [time_step]

The molecule is alanine dipeptide in vacuum. The exit status is 1 if a check is missed.
"""

import sys
import warnings

import mdtraj
import numpy as np
import openmm
from peptides import DT, FRICTION, KELVIN, LANES, build
from scipy import stats

import metashus as ms
from metashus.bias.schedule import OutputSchedule
from metashus.drivers.driver import engine_of

MOLECULE = ms.potentials.Molecule(*build("ala2", water=False))
TEMPERED = ms.WellTempered(bias_factor=10, height=1.2, pace=250)
TORSIONS = {
    "φ": [4, 6, 8, 10],
    "ψ": [6, 8, 10, 16],
    "ω": [8, 10, 16, 18],
    "methyl": [6, 8, 12, 13],
}


def simulation(method=TEMPERED, **options):
    cvs = [ms.CV(f(1), ("-pi", "pi"), sigma=0.35, periodic=True) for f in (ms.cv.phi, ms.cv.psi)]
    kernel = ms.integrators.Langevin(DT, FRICTION)
    return ms.Simulation(MOLECULE, cvs, method, kernel, temperature=KELVIN, seed=1, **options)


def reference_context():
    integrator = openmm.LangevinMiddleIntegrator(KELVIN, FRICTION, DT)
    integrator.setRandomNumberSeed(1)
    platform = openmm.Platform.getPlatformByName("Reference")
    return openmm.Context(MOLECULE.system, integrator, platform)


def mean_of(values):
    return ms.Estimate(np.mean(values), stats.sem(values))


def drift():
    """Follow one biased walker for 100 ns. The displacement in one step gives the temperature."""
    sim, steps = simulation(), round(1e5 / DT)
    batch = engine_of(sim).new_batch([0], OutputSchedule.no_output())

    def positions_at(step):
        batch.advance_to(step)
        return batch.checkpoint_arrays()["walkers.here.x"].reshape(-1, 3).copy()

    stops = range(1000, steps + 1, 1000)
    pairs = np.array([[positions_at(step - 1), positions_at(step)] for step in stops])
    points, velocities = pairs[:, 1], (pairs[:, 1] - pairs[:, 0]) / DT
    freedom = MOLECULE.start.size - len(MOLECULE.constraint_lengths)
    # The displacement is the mean of the velocities before and after the friction.
    expected = freedom * sim.kT * (1 + np.exp(-FRICTION * DT)) / 2
    kelvin = KELVIN * np.einsum("a,nak->n", MOLECULE.masses, velocities**2) / expected
    first, second = MOLECULE.constrained_pairs.T
    distances = np.linalg.norm(points[:, first] - points[:, second], axis=-1)
    length_error = np.abs(distances / MOLECULE.constraint_lengths - 1).max()
    context, energy_error = reference_context(), 0.0
    for point in points[-100:]:
        context.setPositions(point)
        exact = context.getState(getEnergy=True).getPotentialEnergy()._value
        energy_error = max(energy_error, abs(MOLECULE(point) - exact))
    tenths = [mean_of(part) for part in np.array_split(kelvin, 10)]
    print(f"Temperature: {mean_of(kelvin)} K; first tenth {tenths[0]}, last {tenths[-1]}")
    print(f"Largest relative error of a constrained distance: {length_error:.2g}")
    farthest = np.linalg.norm(points[-1].mean(axis=0))
    print(f"Energy error at the end, {farthest:.0f} nm away: {energy_error:.1g} kJ/mol")
    is_steady = all(abs(tenth.value - KELVIN) < 4 * tenth.error for tenth in tenths)
    return is_steady and length_error <= 1e-6 and energy_error < 1e-3


def angles_in(points):
    """Return the `TORSIONS` of the points that have φ < 0. The other basin is too rarely seen."""
    centred = points - points.mean(axis=1, keepdims=True)
    angles = mdtraj.compute_dihedrals(mdtraj.Trajectory(centred, None), [*TORSIONS.values()])
    return angles[(angles[:, 0] < 0) | (angles[:, 0] > 2.23)]


def torsions():
    """Compare unbiased histograms with OpenMM's, in ten bins that each hold a tenth of ours."""
    runs = ms.run_ensemble(simulation(ms.Unbiased(), stride=250), "4 ns", 2 * LANES)
    ours, context, points = (
        [angles_in(run.positions[100:]) for run in runs],
        reference_context(),
        [],
    )
    context.setPositions(runs[0].positions[99])
    for _ in range(20_000):
        context.getIntegrator().step(250)
        points.append(context.getState(getPositions=True).getPositions(asNumpy=True)._value)
    theirs, scores = np.array_split(angles_in(np.array(points)), 32), []
    for k, name in enumerate(TORSIONS):
        edges = np.quantile(np.concatenate(ours)[:, k], np.arange(1, 10) / 10)
        shares = [
            [np.bincount(np.searchsorted(edges, b[:, k]), minlength=10) / len(b) for b in blocks]
            for blocks in (ours, theirs)
        ]
        gaps = np.mean(shares[0], axis=0) - np.mean(shares[1], axis=0)
        scores += [*(gaps / np.hypot(*map(stats.sem, shares)))]
        print(f"{name}: the shares of a bin differ by at most {np.abs(gaps).max():.4f}")
    rms, largest = np.sqrt(np.mean(np.square(scores))), np.abs(scores).max()
    print(f"In standard errors, over all {len(scores)} bins: RMS {rms:.2f}, largest {largest:.1f}")
    return largest < 4


def time_step():
    """Lengthen the step until the run blows up. The verdict must warn before that."""
    has_warned = False
    for femtoseconds in np.arange(4, 8, 0.25):
        sim = simulation().replace(integrator=ms.integrators.Langevin(femtoseconds / 1e3, FRICTION))
        try:
            with warnings.catch_warnings(action="ignore", category=ms.MetashusWarning):
                has_warned = "time step" in str(sim.run(500_000).verdict())
        except ms.MetashusError:
            print(f"{femtoseconds} fs: the run blows up")
            break
        print(f"{femtoseconds} fs: {'a' if has_warned else 'no'} warning")
    return has_warned


if __name__ == "__main__":
    checks = {check.__name__: check for check in (drift, torsions, time_step)}
    missed = [name for name in sys.argv[1:] or checks if not checks[name]()]
    sys.exit(f"MISSED: {', '.join(missed)}" if missed else 0)
