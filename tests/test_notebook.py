"""What results show in a notebook."""

import re

import pytest
from support import DATA, STRATA, well

import metashus as ms


def test_a_run_shows_its_verdict_basins_and_pictures():
    run = well().run(500_000)
    html, second = run._repr_html_(), run.free_energy().basins()[1]
    assert run.verdict().headline in html and str(second.free_energy) in html
    assert html.count("<img") == 2 and "<table>" in html
    # A rule that applied outside the fragment would change the whole notebook.
    rules = re.findall(r"([^{}]+)\{[^{}]*\}", re.search("<style>(.*)</style>", html, re.DOTALL)[1])
    assert rules and all(".metashus" in selector for selector in rules)


@pytest.mark.parametrize("steps", [0, 3])
def test_a_run_that_is_too_short_shows_why(steps):
    assert "Not converged" in well().run(steps)._repr_html_()


def test_a_users_text_stays_text():
    verdict = well().run(2000).verdict(between=("x<0", "x>50"))
    assert "x&gt;50" in verdict._repr_html_()


def test_free_energies_and_ensembles_show_a_picture():
    exact = ms.exact_free_energy(well().potential, STRATA, kT=1)
    for result in (exact, ms.run_ensemble(well(), 50_000, 2)):
        assert result._repr_html_().count("<img") == 1
    unlike = ms.Ensemble([well().run(10), well(kT=2).run(10)])
    assert unlike._repr_html_() is None


def test_a_comparison_shows_its_table_and_pictures():
    comparison = ms.load_comparison(next(DATA.rglob("comparison.json")).parent)
    html = comparison._repr_html_()
    assert "<img" in html and all(name in html for name in comparison.outcomes)
