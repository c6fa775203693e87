"""OPES against PLUMED's own runs, replayed along their CV values."""

import math

import numpy as np
import pytest
from support import DATA, HILLS, WELL_DELTA_F, assert_near, bias_at, bias_model, well

import metashus as ms
from metashus.bias.external import ExternalBias
from metashus.bias.schedule import OutputSchedule

X = ms.CV("x", (-2, 2), sigma=0.12, bins=400)
ANGLE = ms.CV("a", (-math.pi, math.pi), sigma=0.3, periodic=True)
RUNS = {
    "opes": ([X], ms.OPES(12, pace=1, sigma_min=0.04)),
    "opes-explore": ([ms.CV("x", (-2, 2), sigma=0.12), ANGLE], ms.OPES(12, pace=1, explore=True)),
}


def constants(path):
    lines = (line.split() for line in path.read_text().splitlines() if line.startswith("#! SET"))
    return {name: value for _, _, name, value in lines}


def replay(name):
    """Return each deposit, the bias that was felt before it, Z after it, and the kernels."""
    cvs, method = RUNS[name]
    colvar = np.loadtxt(DATA / "plumed-opes" / name / "COLVAR")[1:]  # The first deposits nothing.
    schedule = OutputSchedule(
        1, None, visit_interval=1, snapshot_interval=1, blocks=16, streamed=True
    )
    bias, rows = ExternalBias(bias_model(cvs, method), schedule), []
    for step, point in enumerate(colvar[:, 1 : 1 + len(cvs)], 1):
        bias.prepare(step)
        felt = bias_at(bias, [point])[0][0]
        bias.cv_values[...] = point
        bias.update(step)
        own = bias.method_state(0).own
        zed = own["overlap"] / own["listed"] / own["counter" if method.explore else "sum_weights"]
        listed = bias.table_of("gaussians").reshape(-1, 1 + 2 * len(cvs))
        rows.append(
            (bias.recorder.take_new_rows()[1][0], felt, zed, listed[: int(own["listed"])].copy())
        )
    return colvar, *zip(*rows, strict=True)


@pytest.mark.long
@pytest.mark.parametrize("name", RUNS)
def test_a_replay_gives_plumeds_kernels_z_and_bias(name):
    folder = DATA / "plumed-opes" / name
    colvar, deposits, felt, zed, lists = replay(name)
    kernels = np.loadtxt(folder / "KERNELS")
    np.testing.assert_allclose(np.array(deposits)[:, 1:], kernels[:, 1:], 1e-6, 1e-6)
    np.testing.assert_allclose(zed, colvar[:, 4], rtol=1e-6)
    ours = np.roll(lists[int(constants(folder / "STATE")["counter"]) - 2], -1, axis=1)
    in_order = (
        rows[np.argsort(rows[:, 0])] for rows in (ours, np.loadtxt(folder / "STATE")[:, 1:])
    )
    np.testing.assert_allclose(*in_order, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(felt, colvar[:, 3], atol=1e-3)


@pytest.mark.long
@pytest.mark.statistical
@pytest.mark.parametrize("explore", [False, True])
def test_it_finds_the_free_energy_of_a_double_well(explore):
    runs = ms.run_ensemble(well(ms.OPES(14, 20, explore=explore), HILLS), 400_000, 16)
    difference = runs.free_energy().difference("x < 0", "x > 0")
    assert_near(difference, WELL_DELTA_F, most=0.05)


def test_its_state_file_holds_the_bias_by_plumeds_formula(tmp_path):
    run = well(ms.OPES(14, 20), HILLS, output=tmp_path).run(5000)
    assert len(np.loadtxt(tmp_path / "KERNELS")) == 250 and not (tmp_path / "HILLS").exists()
    given = constants(tmp_path / "STATE")
    assert given.pop("action") == "OPES_METAD_state"
    number = {name: float(value) for name, value in given.items()}
    _, centres, widths, heights = np.loadtxt(tmp_path / "STATE").T

    def density(points):
        bells = np.exp(-0.5 * ((points[:, None] - centres) / widths) ** 2)
        cut = np.maximum(bells - math.exp(-0.5 * number["kernel_cutoff"] ** 2), 0)
        return cut @ heights / number["sum_weights"]

    assert density(centres).mean() == pytest.approx(number["zed"])
    ratio = density(run.free_energy().axes[0]) / number["zed"]
    bias = (1 - 1 / number["biasfactor"]) * np.log(ratio + number["epsilon"])
    np.testing.assert_allclose(run.bias, bias, atol=1e-6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"barrier": 0.5}, "Check its unit"),
        ({"barrier": 9, "sigma_min": 1e-4}, "below the grid's spacing"),
        ({"barrier": 9, "sigma_min": [0.1, 0.1]}, "one for each CV"),
        ({"barrier": 9, "explore": True, "bias_factor": math.inf}, "finite bias_factor"),
    ],
)
def test_unusable_settings_are_refused(settings, message):
    with pytest.raises(ms.MetashusError, match=message):
        well(ms.OPES(**settings), HILLS)


@pytest.mark.long
@pytest.mark.statistical
def test_a_basin_that_it_never_came_back_to_stays_in_the_estimate_and_fails_the_verdict():
    sim = well(ms.OPES(22, 100), HILLS, barrier=20)
    runs = ms.run_ensemble(sim, 12_000, 768)  # About one in sixty does not come back.
    left_early = [run for run in runs if (run.cv_values[len(run.times) // 2 :] > 0).all()]
    assert left_early
    for run in left_early:
        surface = run.free_energy()
        assert (
            surface.visited[np.abs(surface.axes[0] + 1) < 0.1].all() and not run.verdict().converged
        )
