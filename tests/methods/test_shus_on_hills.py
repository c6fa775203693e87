"""SHUS and Wang-Landau with Gaussian hills."""

import numpy as np
import pytest
from support import HILLS, WELL_DELTA_F, assert_near, bias_model, deposited, well

import metashus as ms

NODES = np.linspace(-1.6, 1.6, 161)


def shus_step(log_theta, n):
    return 0.3 / np.log1p(np.exp(log_theta).sum()) ** (0.7 / 0.3)


@pytest.mark.parametrize(
    ("method", "step_size"),
    [
        (ms.SHUS(0.8, 0.7, gamma=0.3, damp_above=2), shus_step),
        (ms.WangLandau(0.3, 0.7, a=0.8, damp_above=2), lambda log_theta, n: 0.3 / n**0.7),
    ],
)
def test_each_hill_has_the_height_of_the_papers_update(method, step_size):
    centres = np.random.default_rng(1).integers(30, 130, 300)
    log_theta = np.full(161, -np.log(161))
    for n, centre in enumerate(centres, 1):
        theta = np.exp(log_theta[centre]) / np.exp(log_theta).sum()
        growth = step_size(log_theta, n) * theta ** (0.8 - 1)
        height = growth if growth < 2 else 2 + np.log(growth - 1)
        bell = np.exp(-0.5 * ((NODES - NODES[centre]) / 0.1) ** 2)
        log_theta += height * np.maximum((bell - np.exp(-6.25)) / (1 - np.exp(-6.25)), 0)
    levels = deposited(bias_model(HILLS, method), NODES[centres]).table_of("log_theta")
    np.testing.assert_allclose(levels - np.log(161), log_theta, atol=1e-8)


@pytest.mark.long_except("method0")
@pytest.mark.statistical
@pytest.mark.parametrize("method", [ms.SHUS(0.9, 0.7, pace=3), ms.SHUS(floor=1e-5, pace=3)])
def test_shus_finds_the_free_energy_of_a_double_well(method):
    difference = well(method, HILLS).run(2_000_000).free_energy().difference("x < 0", "x > 0")
    assert_near(difference, WELL_DELTA_F, most=0.1)


@pytest.mark.parametrize("height", [0.2, 4])
@pytest.mark.parametrize("method", [ms.SHUS(0.9, 0.7), ms.SHUS(alpha=0.8), ms.WangLandau()])
def test_a_matched_first_hill_is_as_high_however_tall(method, height):
    like = well(ms.WellTempered(bias_factor=10, height=height), HILLS)
    matched = ms.match_first_deposit(well(method, HILLS), like).method
    start = bias_model(HILLS, matched)
    rise = deposited(start, [0.0]).table_of("log_theta").max() * matched.a
    assert rise == pytest.approx(height)
