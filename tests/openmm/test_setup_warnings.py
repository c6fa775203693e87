"""Slips of units and of atoms are pointed out before step 1."""

import re
import warnings

import pytest
from fluids import fluid

import metashus as ms

PAIR = ms.cv.distance(0, 1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cvs": ms.CV(PAIR, (0.3, 1.4), sigma=0.05)}, "half the box is 1"),
        ({"cvs": ms.CV("z0", (2, 8), sigma=0.5)}, r"starts at 0\.3\d+, far from its bounds"),
        ({"restraints": [ms.Restraint(PAIR, k=1000, at=6.6)]}, "restraint 0 starts at 0.6"),
        ({"cvs": ms.CV(ms.cv.coordination(0, range(1, 9), r0=3.2), (0, 9), 9)}, "r0 is over half"),
    ],
)
def test_a_likely_slip_is_pointed_out(options, words):
    with pytest.warns(ms.MetashusWarning) as warned:
        fluid(**options)
    assert any(re.search(words, str(each.message)) for each in warned)


def test_sound_settings_get_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", ms.MetashusWarning)
        assert fluid(restraints=[ms.Restraint(PAIR, k=1000, at="6.6 A")]).steps == 0


def test_an_empty_selection_is_shown_the_names_that_there_are():
    with pytest.raises(ms.MetashusError, match=r"matches no atom.*AR Ar"):
        fluid(ms.CV(ms.cv.distance("name AR", 1), (0.2, 0.8), sigma=0.05))


def test_a_time_is_not_taken_for_steps():
    with pytest.raises(ms.MetashusError, match=r"is a time\. Give it in steps"):
        fluid(stride="1 ns")
