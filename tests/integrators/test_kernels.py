import math

import numpy as np
import pytest
from scipy import stats
from support import HILLS, assert_near, well

import metashus as ms
from metashus.integrators import MALA, Langevin, Metropolis, OverdampedLangevin

BOWL = ms.Potential("x^2 + 2*y^2", bounds={"x": (-0.2, 1.0)})
X = ms.CV("x", (-0.2, 1), bins=6)


def bowl(kernel, **options):
    return ms.Simulation(BOWL, X, ms.Unbiased(), kernel, kT=0.5, start=[0, 0], seed=3, **options)


@pytest.mark.long_except("Langevin-float", "OverdampedLangevin-float")
@pytest.mark.statistical
@pytest.mark.parametrize(
    ("kernel", "step_error"),
    [
        (Metropolis([0.6, 0.5]), 0),
        (MALA(0.2), 0),
        (OverdampedLangevin(0.002), 0.002 * 4),  # dt times the largest curvature
        (Langevin(0.02, friction=2, mass=[1, 3]), 0.02**2 * 4),
    ],
    ids=lambda value: type(value).__name__,
)
def test_every_kernel_samples_a_gaussian_between_walls(kernel, step_error):
    run = bowl(kernel, stride=50).run(10_000_000)
    x = stats.truncnorm(-0.4, 2.0, scale=0.5)
    moments = {
        "x": x.mean(),
        "x^2": x.moment(2),
        "x < -0.1": x.cdf(-0.1),
        "y^2": 1 / 8,
        "y^4": 3 / 64,
    }
    for observable, expected in moments.items():
        assert_near(run.mean(observable), expected, step_error * expected, most=0.03 * expected)
    assert run.positions[:, 0].min() >= -0.2 and run.positions[:, 0].max() <= 1


@pytest.mark.statistical
def test_langevin_has_the_time_scale_of_its_mass_and_friction():
    y = bowl(Langevin(0.02, friction=0.5, mass=4), stride=50).run(4_000_000).positions[:, 1]
    frequency = math.sqrt(1 - 0.25**2)
    expected = math.exp(-0.25) * (math.cos(frequency) + 0.25 / frequency * math.sin(frequency))
    assert np.corrcoef(y[1:], y[:-1])[0, 1] == pytest.approx(expected, abs=4 / math.sqrt(len(y)))


@pytest.mark.parametrize("kernel", [OverdampedLangevin(0.9), Langevin(1.5, friction=0.01)])
def test_a_time_step_too_long_stops_the_run_and_keeps_the_last_good_state(kernel):
    sim = bowl(kernel)
    with pytest.raises(
        ms.MetashusError, match=r"At step \d+: .*blew up.* shorter time step"
    ) as caught:
        sim.run(10_000)
    assert f"At step {sim.steps + 1}:" in str(caught.value) and sim.steps < 20
    assert np.isfinite(sim.run(0).positions).all()


@pytest.mark.statistical
def test_a_stable_but_coarse_time_step_is_pointed_out():
    with pytest.warns(ms.MetashusWarning, match="too long: dt=0.01"):
        run = well(cv=HILLS, kernel=OverdampedLangevin(0.01), barrier=8).run(20_000)
    assert "time step is too long" in str(run.verdict())
