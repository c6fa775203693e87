import csv
import json
import re
from html.parser import HTMLParser

import numpy as np
import pytest
from support import DATA, HILLS, TEMPERED, assert_near, well

import metashus as ms
from metashus.studies.panel import panel
from metashus.studies.paper import reproduction
from metashus.studies.paper.experiments import Effort, families
from metashus.studies.paper.ladders import climb

HOSTILE = "<script>alert(1)</script> $\\bad$"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.sources = set(), "", []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data * (self.lasttag != "style")


@pytest.fixture(scope="module")
def comparison(shifted):
    sims = {
        HOSTILE: well(),
        "=1+1": well(ms.SHUS(0.9, 0.7)),
        "none": well(ms.Unbiased(), barrier=10),
    }
    return ms.compare(sims, 40_000, 16, "x > 1")


@pytest.mark.statistical
def test_a_comparison_measures_each_method_against_quadrature(comparison):
    outcome, runs = comparison[HOSTILE], ms.run_ensemble(well(), 40_000, 16)
    exact = ms.exact_free_energy(well().potential, well().cvs, 1).values
    errors = [np.std((run.free_energy().values - exact)[exact < 10]) for run in runs]
    assert outcome.reference == "quadrature" and outcome.error.value == pytest.approx(
        np.mean(errors), rel=1e-5
    )
    assert outcome.errors[0, 0] > 3 * outcome.errors[-1, 0]
    assert outcome.exit_times.mean == ms.exit_times(well(), "x > 1", 16).mean
    assert comparison["none"].censored.any() and "censored" in str(comparison)
    assert "none" not in comparison.leaders("exit_time") + comparison.leaders("error")


@pytest.mark.statistical
def test_a_difference_within_the_error_is_no_win():
    result = ms.compare({"one": well(), "other": well(seed=2)}, 20_000, 16, "x > 1")
    assert result.winner("error") is result.winner(
        "exit_time"
    ) is None and "no clear winner" in str(result)
    slow = well(ms.WellTempered(bias_factor=10, height=0.002))
    assert (
        ms.compare({"slow": slow, "fast": well()}, 100_000, 16, "x > 1").winner("exit_time")
        == "fast"
    )


@pytest.mark.long
@pytest.mark.statistical
def test_one_simulation_is_compared_with_a_panel_on_equal_terms(tmp_path):
    result = ms.compare(well(cv=HILLS, barrier=20), 240_000, 3, "x > 1")
    plain, shus = result["well-tempered"], result["SHUS, alpha=1"]
    assert shus.exit_times.mean == plain.exit_times.mean
    assert shus.error.value == pytest.approx(plain.error.value, rel=1e-4)
    sims = panel(well(cv=HILLS, barrier=20), 240_000, barrier=26)
    exits = {  # Three replicas cannot rank the methods, and a larger batch would compile again.
        name: [ms.exit_times(sims[name].replace(seed=k), "x > 1", 3).mean for k in range(1, 51)]
        for name in ("well-tempered", "accelerated", "SHUS, alpha=0.8")
    }
    for name in ("accelerated", "SHUS, alpha=0.8"):
        assert result[name].exit_times.mean == exits[name][0]
        assert np.mean(exits[name]) < np.mean(exits["well-tempered"])
    for name in ("OPES", "Auto"):
        assert 21 < result[name].settings["method"]["barrier"] < 30
    assert all(outcome.error.value < 0.3 for outcome in result.outcomes.values())
    for text in (str(result), Page(result.report(tmp_path / "page.html")).text):
        differing = text.split("Settings that differ")[1].split("Settings that all")[0]
        assert "switch_at = auto" in differing and "mu = 0.1" in differing
        assert "seed" not in differing


def test_the_panel_keeps_a_method_that_is_not_in_it_and_gives_opes_hills():
    sims = panel(well(ms.SHUS(0.8, 0.7, pace=3)), 1000, barrier=12)
    assert list(sims)[:2] == ["as given", "well-tempered"] and len(sims) == 7
    assert sims["well-tempered"].method.bias_factor == pytest.approx(5)
    assert sims["OPES"].cvs[0].sigma == 0.05 and sims["Auto"].cvs[0].sigma is None
    assert len(panel(well(ms.Auto(12), ms.CV("x", (-1.6, 1.6))), 1000)) == 6
    with pytest.raises(ms.MetashusError, match="does not learn"):
        ms.compare(well(ms.Unbiased()), 1000)


@pytest.mark.statistical
def test_shus_with_a_matched_deposit_exits_as_soon_as_accelerated_tempering():
    plain = well(barrier=30)
    shus = ms.match_first_deposit(plain.replace(method=ms.SHUS(0.9, 0.8, pace=3)), like=plain)
    sims = plain, shus, ms.sweep(plain, alpha=[0.8])["alpha=0.8"]
    slow, ours, fast = (ms.exit_times(sim, "x > 1", 16).mean for sim in sims)
    assert ours == fast < slow


@pytest.mark.long
def test_walkers_are_charged_for_all_their_steps():
    result = ms.compare(ms.sweep(well(cv=HILLS), walkers=[1, 3]), 3000, 4, "x > 1", max_steps=10**6)
    assert [outcome.steps[-1] for outcome in result.outcomes.values()] == [3000, 3000]
    assert (
        result["walkers=3"].exit_times.mean
        == 3 * ms.exit_times(well(cv=HILLS, walkers=3), "x > 1", 4).mean
    )


@pytest.mark.long
def test_without_quadrature_the_reference_is_named():
    sim = well().replace(potential=ms.Potential("x^2 + y^2 + z^2 + w^2"), start=[0, 0, 0, 0])
    assert "pooled replicas" in str(ms.compare({"a": sim}, 2000, 2))


@pytest.mark.long
@pytest.mark.statistical
def test_a_frozen_bias_is_not_pooled_into_the_reference_as_an_estimate():
    sim = well().replace(potential=ms.Potential("x^2 + y^2 + z^2 + w^2"), start=[0, 0, 0, 0])
    result = ms.compare({"learns": sim, "frozen": sim.replace(method=ms.Static("3*x"))}, 50_000, 4)
    x, _, _, reference = result["frozen"].profile.T
    assert np.std(reference - x**2) < result["learns"].error.value < 0.2


def test_a_sweep_varies_the_method_and_the_temperature():
    sims = ms.sweep(well(), a=[0.5, 0.8], beta=[2])
    assert list(sims) == ["a=0.5, beta=2", "a=0.8, beta=2"]
    assert [(sim.method.bias_factor, sim.kT) for sim in sims.values()] == [
        (2, 0.5),
        (pytest.approx(5), 0.5),
    ]
    with pytest.raises(ms.MetashusError, match="Did you mean 'alpha'"):
        ms.sweep(well(), alhpa=[1])


@pytest.mark.parametrize(
    "method",
    [
        ms.SHUS(0.7, 0.6),
        ms.WangLandau(),
        ms.WellTempered(delta_T=2, rate=1, alpha=0.7, schedule="paper", update="euler"),
    ],
    ids=repr,
)
def test_matched_methods_make_the_same_first_deposit(method):
    first = well().run(TEMPERED.pace).bias.max()
    assert ms.match_first_deposit(well(method), like=well()).run(1).bias.max() == pytest.approx(
        first
    )


@pytest.mark.long
def test_names_stay_text_in_the_page_and_in_the_tables(comparison, tmp_path):
    comparison.save(tmp_path)
    page = Page(tmp_path / "report.html")
    assert "script" not in page.tags and HOSTILE in page.text
    assert len(page.sources) == 5 and all(
        source.startswith("data:image/png") for source in page.sources
    )
    with open(tmp_path / "comparison.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["method"] for row in rows] == [HOSTILE, "'=1+1", "none"]
    assert rows[2]["exit_mean"] == "" and float(rows[2]["exit_lower_bound"]) > 0
    assert str(ms.load_comparison(tmp_path)) == str(comparison)


def test_a_comparison_in_format_version_1_opens():
    stored = ms.load_comparison(DATA / "version-1/comparison")
    assert list(stored.outcomes) == ["alpha=1", "alpha=0.7"] and stored["alpha=1"].steps[-1] == 5000
    assert len(stored["alpha=0.7"].exit_times.steps) == 4 and stored.plot("free_energy").lines


@pytest.mark.long_except("0", "50")
@pytest.mark.statistical
@pytest.mark.parametrize("steps", [0, 50, 500_000])
def test_a_runs_report_puts_the_verdict_first_and_holds_all_it_needs(tmp_path, steps):
    run = well(cv=ms.CV("x", (-1.6, 1.6), 32, name=HOSTILE)).run(steps)
    page = Page(run.report(tmp_path / "report.html"))
    assert "script" not in page.tags and HOSTILE in page.text
    assert re.search(f"{run.verdict().headline}.*Settings.*bias_factor = 10", page.text, re.DOTALL)
    assert all(source.startswith("data:image/png") for source in page.sources)
    assert run.verdict().converged == (len(page.sources) == 5) == (steps > 50)
    assert steps < 500_000 or f"{run.acceptance:.1%}" in page.text


@pytest.mark.long
@pytest.mark.statistical
def test_the_paper_is_redone_and_finished_points_are_kept(tmp_path, monkeypatch):
    effort = Effort(64, 3e4, {0.6: (64, 3e4), 0.8: (64, 3e4)}, 20_000, 4)
    entries = {
        (e.experiment, e.case): e
        for e in reproduction.reproduce(tmp_path, effort, None, None).entries
    }
    assert entries["g(a)", "a=0.6"].ours.value == pytest.approx(4.49, rel=0.01)
    for key, most in {
        ("Exit times, alpha=mu=1", "a=1"): 0.12,
        ("Three states, alpha=1", "a=1, mu=1"): 0.035,
        ("Three states", "unbiased t epsilon"): 1.9,
    }.items():
        assert_near(entries[key].ours, entries[key].paper, most=most)
    assert len(list(tmp_path.glob("*.png"))) == 11
    monkeypatch.setattr("metashus.studies.paper.ladders.many_exit_times", None)
    monkeypatch.setattr("metashus.studies.paper.figures.save_figure", lambda *_: None)
    assert reproduction.reproduce(tmp_path, effort, None, None).entries == tuple(entries.values())


def test_points_that_the_first_release_stored_are_taken_up(tmp_path):
    ladder = families(Effort(64, 10, {0.6: (64, 10), 0.8: (64, 10)}, 1, 1))[-2].ladders[1]
    method = (
        "SHUS(a=0.4, alpha=0.6, mu=1.0, gamma=None, theta0=None, floor=0.0, pace=1, "
        "switch_at=None, log_gamma=None, log_theta0=None)"
    )
    points = {f"x > 1|{method}|beta={b}|64": [mean, 1, 0] for b, mean in ((2.0, 7), (2.828427, 9))}
    (tmp_path / "points.json").write_text(json.dumps({"format_version": 1, "points": points}))
    climb([ladder], tmp_path / "points.json", 1, None)
    assert [rung.mean for rung in ladder.rungs] == [7, 9]


def test_a_comparison_that_runs_in_groups_to_save_memory_has_the_same_result(monkeypatch):
    sims = ms.sweep(well(), bias_factor=[5, 10, 20])
    exact = ms.exact_free_energy(well().potential, well().cvs, kT=1)
    whole = ms.compare(sims, 3000, 2, reference=exact)
    monkeypatch.setattr("metashus.studies.comparing._GROUP_BYTES", 1)
    assert str(ms.compare(sims, 3000, 2, reference=exact)) == str(whole)
