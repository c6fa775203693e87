"""Alanine dipeptide over 10 ns, against two 20 ns runs of OpenMM's Metadynamics.

Those gave ΔF = 8.9 ± 0.2 kJ/mol, with the minima at (φ, ψ) = (−1.4, 0.96) and (1.05, −0.75).
"""

import sys

import numpy as np
import openmm
from scipy import ndimage

import metashus as ms

HILLS, STRATA = {"sigma": 0.35}, {"bins": 36}
CASES = {
    "well-tempered": (ms.WellTempered(bias_factor=10, height=1.2, pace=500), HILLS),
    "accelerated, α = 0.7": (
        ms.WellTempered(bias_factor=10, height=1.2, pace=500, alpha=0.7),
        HILLS,
    ),
    "SHUS on 36 × 36 strata": (ms.SHUS(a=0.9, mu=0.1, gamma=0.2, theta0=1, pace=10), STRATA),
}
MINIMA = np.array([[-1.4, 0.96], [1.05, -0.75]])


def minima(surface):
    """Locate them between the grid's points, after smoothing over 0.15 rad. A stratum is 0.17."""
    spacing, fine = surface.axes[0][1] - surface.axes[0][0], np.arange(-np.pi, np.pi, 0.01)
    smooth = ndimage.gaussian_filter(np.minimum(surface.values, 40), 0.15 / spacing, mode="wrap")
    points = np.stack(np.meshgrid(fine, fine, indexing="ij")).reshape(2, -1)
    values = ndimage.map_coordinates(
        smooth, (points - surface.axes[0][0]) / spacing, mode="grid-wrap"
    )
    right = np.where((points[0] > 0) & (points[0] < 2.3), values, np.inf)
    return points.T[[values.argmin(), right.argmin()]]


def main():
    topology, system, positions = ms.openmm.alanine_dipeptide()
    print("| Method | ΔF (kJ/mol) | Global minimum | Minimum at φ > 0 |\n|---|---|---|---|")
    missed = False
    for name, (method, resolution) in CASES.items():
        cvs = [
            ms.CV(angle(1), ("-pi", "pi"), periodic=True, **resolution)
            for angle in (ms.cv.phi, ms.cv.psi)
        ]
        integrator = openmm.LangevinMiddleIntegrator(300, 1, 0.002)
        sim = ms.openmm.Simulation(
            topology,
            system,
            cvs,
            method,
            integrator,
            positions=positions,
            seed=1,
            platform="Reference",
        )
        surface = sim.run(5_000_000).free_energy()
        difference = surface.difference("not (0 < phi < 2.3)", "0 < phi < 2.3")
        found = minima(surface)
        miss = abs(difference.value - 8.9) > 1 or np.linalg.norm(found - MINIMA, axis=1).max() > 0.2
        places = " | ".join(f"({phi:.2f}, {psi:.2f})" for phi, psi in found)
        print(f"| {name} | {difference} | {places}{' MISSED' * bool(miss)} |", flush=True)
        missed |= miss
    sys.exit(int(missed))


if __name__ == "__main__":
    main()
