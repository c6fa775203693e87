"""Sweeps over any part of a simulation, and comparisons that know their axes."""

import dataclasses
import itertools
import math
import warnings

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from scipy import integrate
from support import DATA, METROPOLIS, TEMPERED, well

import metashus as ms
from metashus.config.file import Config
from metashus.pictures.facets import figure_of
from metashus.studies.sweep_axes import axes_of, positions_in_sweep

MALA = ms.integrators.MALA(0.005)


def axes(sims):
    return axes_of(positions_in_sweep(list(sims.values())))


def test_a_sweep_reaches_the_model_the_strata_and_the_integrator():
    sims = ms.sweep(well(), barrier=[3, 5], bins=[8], step=[0.3])
    assert type(sims) is dict and list(sims)[1] == "barrier=5, bins=8, step=0.3"
    assert [sim.potential([0.5]) for sim in sims.values()] == [3 * 0.5625 + 0.5, 5 * 0.5625 + 0.5]
    assert {(sim.cvs[0].bins, sim.integrator.step) for sim in sims.values()} == {(8, 0.3)}


@pytest.mark.parametrize(
    "energy", ["k*x^2", lambda x, k: k * x[0] ** 2], ids=["formula", "function"]
)
def test_a_sweep_changes_params_and_keeps_the_walls_and_the_start(energy):
    potential = ms.Potential(energy, ["x"], bounds={"x": (-2, 2)}, params={"k": 1})
    sim = well().replace(potential=potential, start=[0.25])
    (copy,) = ms.sweep(sim, k=[3]).values()
    assert (copy.potential([2.0]), potential([2.0])) == (12, 4)
    assert copy.potential.bounds == {"x": (-2, 2)} and copy._engine.start.tolist() == [[0.25]]


def test_a_larger_cluster_gets_its_own_start_and_radius():
    cv = ms.CV(ms.cv.distance(0, 1), (0.5, 3), bins=5)
    sim = ms.Simulation(ms.potentials.LennardJones(3), cv, TEMPERED, METROPOLIS, kT=1)
    assert repr(ms.sweep(sim, n=[9])["n=9"].potential) == repr(ms.potentials.LennardJones(9))


def test_a_shared_name_is_resolved_by_its_part():
    sim = well(ms.Auto(12))
    with pytest.warns(ms.MetashusWarning, match=r"That of the method.*potential=\{'barrier'"):
        (plain,) = ms.sweep(sim, barrier=[4]).values()
    (named,) = ms.sweep(sim, potential={"barrier": [4]}).values()
    assert (plain.method.barrier, plain.potential([0.0])) == (4, 10)
    assert (named.method.barrier, named.potential([0.0])) == (12, 4)
    sim = well().replace(potential=ms.Potential("step*x^2", params={"step": 1}))
    with pytest.raises(ms.MetashusError, match=r"integrator=\{'step'"):
        ms.sweep(sim, step=[2])
    assert ms.sweep(sim, integrator={"step": [2]})["integrator.step=2"].integrator.step == 2


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"a": [0.5], "bias_factor": [3]}, "same quantity"),
        ({"bins": [4], "cv": {"x": {"bins": [5]}}}, "same quantity"),
        ({"potential": {"barier": [1]}}, "Did you mean 'potential.barrier'"),
        ({"integrator": METROPOLIS}, "must be a list"),
        ({"bins": []}, "must be a list"),
    ],
)
def test_a_bad_sweep_is_refused(values, message):
    with pytest.raises(ms.MetashusError, match=message):
        ms.sweep(well(), **values)


def test_objects_that_look_alike_are_all_kept():
    sims = ms.sweep(well(), integrator=[METROPOLIS, ms.integrators.Metropolis(0.3)])
    assert list(sims) == ["integrator=Metropolis 1", "integrator=Metropolis 2"]
    assert axes(sims) == {"integrator.step": [0.15, 0.3]}


def test_axes_survive_matching_filtering_copying_and_merging():
    sims = ms.match_first_deposits(ms.sweep(well(ms.SHUS()), alpha=[1, 0.8, 0.6], a=[0.5, 0.9]))
    assert axes(sims) == {"alpha": [0.6, 0.8, 1], "a": [0.5, 0.9]}
    some = {name: sim for name, sim in sims.items() if sim.method.a == 0.5}
    assert axes(some) == {"alpha": [0.6, 0.8, 1]}
    merged = some | {f"{name}!": sim.replace(integrator=MALA) for name, sim in some.items()}
    assert axes(merged | {"other": well()}) == axes(some) | {"integrator": ["metropolis", "mala"]}
    colder = ms.sweep(well(ms.SHUS(0.5), kT=0.5), alpha=[0.7])
    assert axes(some | colder)["kT"] == [0.5, 1]


def test_each_potential_and_grid_has_its_own_exact_reference():
    result = ms.compare(ms.sweep(well(), barrier=[2, 4], bins=[4, 8]), 1000, 2)
    for outcome in result.outcomes.values():
        barrier, bins = outcome.position["potential.barrier"], outcome.position["bins"]
        weights = [
            integrate.quad(lambda x, h=barrier: math.exp(-h * (x * x - 1) ** 2 - x), *ends)[0]
            for ends in itertools.pairwise(np.linspace(-1.6, 1.6, bins + 1))
        ]
        np.testing.assert_allclose(
            outcome.profile[:, 3], np.log(max(weights) / np.array(weights)), atol=1e-4
        )
    exact = ms.exact_free_energy(well().potential, well().cvs, 1)
    with pytest.warns(ms.MetashusWarning, match="The potentials differ"):
        ms.compare(ms.sweep(well(), barrier=[2, 10]), 1000, 2, reference=exact)


@pytest.mark.long
def test_in_time_each_kernel_runs_equally_long(tmp_path):
    result = ms.compare(ms.sweep(well(barrier=2), dt=[0.01, 1]), None, 2, "x > 1", time=5000)
    short, long = result["dt=0.01"], result["dt=1"]
    assert (short.steps[-1], long.steps[-1]) == (500_000, 5000)
    table = result.to_pandas()
    assert list(table["dt"]) == [0.01, 1] and list(table["time"]) == [5000, 5000]
    # dt only labels a Metropolis step, so both take the same steps to exit.
    assert list(table["exit_time_mean"]) == [0.01 * long.exit_times.mean, long.exit_times.mean]
    assert "time to x > 1" in str(result) and "steps to x > 1" in str(result.in_units("steps"))
    ax = result.plot("exit_time", against="dt")
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), table["exit_time_mean"])
    result.save(tmp_path)
    stored = ms.load_comparison(tmp_path)
    assert str(stored) == str(result) and stored.axes == {"dt": [0.01, 1]}


def test_derived_settings_are_listed_and_unmatched_deposits_are_named():
    sims = {"tempered": well(), "SHUS": well(ms.SHUS(0.8, 0.75, pace=3))}
    with pytest.warns(ms.MetashusWarning, match="first deposits are not matched"):
        result = ms.compare(sims, 1000, 2)
    line = str(result).splitlines()[-1]
    assert all(words in line for words in ("gamma = 64", "bias_factor = 5", "theta0 = 0.015625"))
    assert result["SHUS"].derived["first_deposit"] == pytest.approx(sims["SHUS"].run(3).bias.max())
    with warnings.catch_warnings():
        warnings.simplefilter("error", ms.MetashusWarning)
        assert "not matched" not in str(ms.compare(ms.match_first_deposits(sims), 1000, 2))
        ms.compare(ms.sweep(well(), height=[0.1, 1]), 1000, 2)
        ms.compare(ms.sweep(well(), pace=[3, 30]), 1000, 2)
    with pytest.warns(ms.MetashusWarning, match="pace is 1 for 'SHUS' and 3 for 'tempered'"):
        ms.compare(ms.match_first_deposits(sims | {"SHUS": well(ms.SHUS(0.8, 0.75))}), 1000, 2)


def test_a_deposit_with_rho_is_matched_by_the_rise_of_the_bias():
    def rise(sim):
        return np.max(sim.replace().run(sim.method.pace).bias - sim.replace().run(0).bias)

    own = well(ms.SHUS(rho="sqrt(t)/(sqrt(t) + 0.1)"))
    assert rise(ms.match_first_deposit(own, like=well())) == pytest.approx(rise(well()))
    assert rise(ms.match_first_deposit(well(), like=own)) == pytest.approx(rise(own), rel=1e-6)


def test_a_configuration_sweeps_every_part(tmp_path):
    (tmp_path / "c.toml").write_text("""
        steps = 1000
        kT = 1
        potential = { model = "double-well", barrier = 10, tilt = 1 }
        cv = [{ formula = "x", bounds = [-1.6, 1.6], bins = 64 }]
        method = { kind = "well-tempered", bias_factor = 10, height = 0.2 }
        integrator = { kind = "metropolis", step = 0.15 }
        [compare]
        time = 50
        sweep.potential.barrier = [2, 3]
        sweep.cv.x.bins = [8, 16]
        sweep.integrator = [{ kind = "metropolis", step = 0.1 }, { kind = "mala", dt = 0.005 }]
    """)
    arguments = Config(tmp_path / "c.toml").comparison()
    assert arguments["time"] == 50 and "steps" not in arguments
    expected = {"potential.barrier": [2, 3], "bins": [8, 16], "integrator": ["metropolis", "mala"]}
    assert axes(arguments["sims"]) == expected


@pytest.mark.long_except("16-False")
@pytest.mark.parametrize(("count", "is_swept"), [(16, False), (40, True)])
def test_no_legend_hides_data_and_no_two_curves_in_a_panel_look_alike(count, is_swept):
    stored = ms.load_comparison(DATA / "version-1/comparison")
    places = itertools.product([1, 0.9, 0.8, 0.7, 0.6], [0.4, 0.6, 0.8, 1], ["metropolis", "mala"])
    outcomes = {}
    for place in itertools.islice(places, count):
        position = dict(zip(["alpha", "a", "integrator"], place, strict=True)) if is_swept else {}
        outcomes[str(place)] = dataclasses.replace(stored["alpha=1"], position=position)
    figure = figure_of(dataclasses.replace(stored, outcomes=outcomes)._views.main_pictures())
    FigureCanvasAgg(figure).draw()
    legends = [ax.get_legend().get_window_extent() for ax in figure.axes if ax.get_legend()]
    assert legends and not any(box.overlaps(ax.bbox) for box in legends for ax in figure.axes)
    for ax in figure.axes[0 if is_swept else 2 :]:  # The first two have a named row each.
        colours = [curve.lines[0].get_color() for curve in ax.containers]
        assert len(set(colours)) == len(colours) > 0
    if is_swept:
        assert [ax.get_title() for ax in figure.axes[:2]] == ["metropolis", "mala"]
        assert (figure.axes[0].get_xlabel(), len(figure.axes[0].containers)) == ("α", 4)
