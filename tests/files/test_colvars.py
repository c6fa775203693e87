"""A run of the Colvars module in a tilted double well, with a dihedral as its second CV."""

import numpy as np
import pytest
from support import DATA, assert_near

import metashus as ms

HILLS = DATA / "colvars/out.colvars.meta.hills.traj.gz"
TRAJECTORY = DATA / "colvars/out.colvars.traj.gz"


def test_names_periods_and_tempering_are_found_and_give_the_exact_difference():
    run = ms.load_plumed(HILLS, TRAJECTORY, kT=1)
    x = np.linspace(0, 2.5, 2501)
    left, right = (np.exp(-8 * (x * x - 1) ** 2 + sign * x).sum() for sign in (1, -1))
    assert_near(run.free_energy().difference("x < 0", "x > 0"), np.log(left / right), most=0.3)
    assert [(cv["formula"], cv["periodic"]) for cv in run.settings["cv"]] == [
        ("x", False),
        ("phi", True),
    ]
    assert run.settings["method"]["bias_factor"] == pytest.approx(8, rel=0.01)
    np.testing.assert_array_equal(run.values("v_1"), -run.values("x"))
    assert "on trust" in run.assumptions[-1]


def test_the_double_widths_of_old_versions_show_in_the_heights(tmp_path):
    np.savetxt(tmp_path / "old.hills.traj", np.loadtxt(HILLS)[:800] * [1, 1, 1, 2, 2, 1])
    run = ms.load_plumed(tmp_path / "old.hills.traj", kT=1, cvs="x,phi")
    assert run.settings["method"]["bias_factor"] == pytest.approx(8, rel=0.02)
    assert "widths are 2σ" in " ".join(run.assumptions)


@pytest.mark.parametrize("kept", [slice(200, 800), slice(0, 800, 2)], ids=["late", "every second"])
def test_missing_hills_are_refused(tmp_path, kept):
    np.savetxt(tmp_path / "some.hills.traj", np.loadtxt(HILLS)[kept])
    with pytest.raises(ms.MetashusError, match="every earlier part of the run"):
        ms.load_plumed(tmp_path / "some.hills.traj", kT=1)


def test_a_temperature_is_not_enough_without_the_unit_of_energy():
    with pytest.raises(ms.MetashusError, match=r"kT=0.5962 if it is kcal/mol"):
        ms.load_plumed(HILLS, temperature=300)


def test_a_trajectory_that_is_given_twice_is_no_second_walker():
    with pytest.raises(ms.MetashusError, match="Give each file once"):
        ms.load_plumed(HILLS, [TRAJECTORY, TRAJECTORY], kT=1)
