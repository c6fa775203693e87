"""Strata from edges=, and a ρ of one's own, on OpenMM."""

import math

import numpy as np
import pytest
from openmm import unit
from support import ROOM_KT, particle

import metashus as ms


@pytest.mark.long
@pytest.mark.long_except("infinite")
@pytest.mark.parametrize(
    ("edges", "centres"),
    [
        ([-math.inf, -1.1, -1, -0.9, -0.5, math.inf], [-1.15, -1.05, -0.95, -0.7, -0.3]),
        ([-1.25, -1, -0.9, -0.75], [-1.325, -1.125, -0.95, -0.825, -0.625]),
    ],
    ids=["infinite", "periodic"],
)
@pytest.mark.filterwarnings("ignore:.*periodic=True")
def test_openmm_applies_the_bias_of_any_rho_interpolated_between_uneven_centres(edges, centres):
    periodic = math.isfinite(edges[0])
    method = ms.SHUS(rho="sqrt(t)/(sqrt(t) + 0.5)", pace=5)
    sim = particle(method, ms.CV("x0", edges=edges, periodic=periodic), formula="0*x")
    assert ms.verify(simulation=sim)
    run, context = sim.run(200), sim.contexts[0]
    assert np.ptp(run.bias) > 0.1 * ROOM_KT
    table = np.pad(run.bias, 1, "wrap") if periodic else run.bias
    for x in np.linspace(-2.003, 0.5, 61):
        context.setPositions([[x, 0, 0]])
        state = context.getState(getEnergy=True, getForces=True)
        value = (x + 1.25) % 0.5 - 1.25 if periodic else x
        energy, ahead = np.interp([value, value + 1e-7], centres, table)
        force = state.getForces()[0][0] / (unit.kilojoule_per_mole / unit.nanometer)
        assert state.getPotentialEnergy() / unit.kilojoule_per_mole == pytest.approx(energy)
        assert force == pytest.approx((energy - ahead) / 1e-7, abs=1e-4)
