"""Restraints, monitors and what a folder keeps, on the built-in engine."""

import math

import numpy as np
import pytest
from scipy import integrate
from support import assert_near, assert_same_run

import metashus as ms
from metashus import cv
from metashus.config.file import Config
from metashus.cv.restraint import terms_of
from metashus.fields.restrained import RestrainedField
from metashus.fields.space import Space
from metashus.fields.symbolic import FormulaField

#: Particle 0 is on a spring, and particle 1 is held by the restraints alone.
CONFIGURATION = """
steps = 1000
kT = 1
seed = 1
stride = 20
start = [[0, 0, 0], [0, 0, 1]]
frame_atoms = [1]
colvar_stride = 5
fes_unit = "kT"
cv = { formula = "z1", bounds = [0, 2], sigma = 0.1, wall = 100 }
method = { kind = "well-tempered", bias_factor = 5, height = 0.1, pace = 10 }
integrator = { kind = "mala", dt = 0.02 }
potential = { formula = "x0^2 + y0^2 + z0^2", particles = { elements = ["C", "O"] } }

[[restraint]]
formula = "sqrt(x1^2 + y1^2) - max(0.3, 1.3 - z1)"
k = 50
upper = 0

[monitor]
r = { kind = "distance", atoms = [0, 1] }
spring = "x0^2"
"""
FUNNEL = ms.Restraint("sqrt(x1^2 + y1^2) - max(0.3, 1.3 - z1)", k=50, upper=0)
MONITOR = {"r": cv.distance(0, 1), "spring": "x0^2"}


def funnel(**options):
    """It starts on the axis, where the restrained quantity has no gradient."""
    return ms.Simulation(
        ms.Potential("x0^2 + y0^2 + z0^2", particles=ms.Particles(["C", "O"])),
        ms.CV("z1", (0, 2), sigma=0.1, wall=100),
        ms.WellTempered(bias_factor=5, height=0.1, pace=10),
        ms.integrators.MALA(0.02),
        **{"kT": 1, "seed": 1, "start": [[0, 0, 0], [0, 0, 1]], "stride": 20}
        | {"restraints": [FUNNEL], "monitor": MONITOR, "frame_atoms": [1]}
        | options,
    )


def cross_section(z, k=50):
    radius = max(0.3, 1.3 - z)
    return math.pi * (radius**2 + radius * math.sqrt(2 * math.pi / k) + 2 / k)


@pytest.mark.statistical
def test_a_funnel_gives_its_exact_correction_and_a_monitor_its_exact_mean():
    run = funnel().run(1_500_000)
    cone, tube = (integrate.quad(cross_section, *ends)[0] for ends in ((0.2, 0.6), (1.2, 1.8)))
    found = run.free_energy().difference("z1 > 0.2 and z1 < 0.6", "z1 > 1.2 and z1 < 1.8")
    assert_near(found, math.log(cone / tube), most=0.045)
    assert_near(run.mean("spring"), 0.5, most=0.011)


def test_a_folder_has_chosen_atoms_and_a_colvar_of_its_own_stride_across_a_resume(tmp_path):
    (tmp_path / "a.toml").write_text(CONFIGURATION)
    Config(tmp_path / "a.toml").simulation(output=tmp_path / "run").run(333)
    run, dense = ms.resume(tmp_path / "run").run(667), funnel(stride=5).run(1000)
    assert_same_run(run, funnel().run(1000))
    assert_same_run(run, ms.load(tmp_path / "run"))
    assert run.stride == 20 and run.positions.shape == (50, 1, 3)
    assert (tmp_path / "run/frames.bin").stat().st_size == 50 * 8 * (3 + 2 + 1 + 4)
    np.testing.assert_array_equal(ms.load(tmp_path / "run").values("r"), dense.values("r")[3::4])
    columns = ms.read_colvar(tmp_path / "run/COLVAR")
    for name, values in (
        ("time", dense.times),
        ("r", dense.values("r")),
        ("z1", dense.values("z1")),
    ):
        np.testing.assert_allclose(columns[name], values, rtol=1e-9)

    table = np.loadtxt(tmp_path / "run/fes-kT.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(table[:, 1], run.free_energy().values)

    assert run.to_mdtraj().topology.atom(0).element.symbol == "O"
    for observable in (cv.distance(0, 1), np.sum):
        with pytest.raises(ms.MetashusError, match=r"frame_atoms left .*monitor="):
            run.values(observable)
    with pytest.raises(ms.MetashusError, match=r"restraint\[0\].k was 50"):
        ms.resume(tmp_path / "run", restraints=[ms.Restraint(FUNNEL.definition, 60, upper=0)])
    (tmp_path / "run/COLVAR").unlink()
    with pytest.warns(ms.MetashusWarning, match="only every 20 steps"):
        ms.resume(tmp_path / "run").run(20)
    assert len(ms.read_colvar(tmp_path / "run/COLVAR")["r"]) == 50 + 4

    funnel(output=tmp_path / "sparse", colvar_stride=100).run(1000)
    columns = ms.read_colvar(tmp_path / "sparse/COLVAR")
    np.testing.assert_allclose(columns["r"], dense.values("r")[19::20], rtol=1e-9)


@pytest.mark.long
def test_replicas_exit_on_a_monitor():
    run = (sim := funnel(stride=1)).run(2000)
    assert ms.exit_times(sim, "r > 2", 1).steps[0] == run.frame_steps[run.values("r") > 2][0]


@pytest.mark.long
def test_a_function_is_monitored_in_all_atoms_and_resumes_only_as_itself(tmp_path):
    def monitor(scale):
        return {"r": lambda x: scale * math.sqrt(np.sum((x[:3] - x[3:]) ** 2))}

    funnel(monitor=monitor(1), frame_atoms=[], output=tmp_path).run(200)
    with pytest.raises(ms.MetashusError, match=r"resume\(folder, monitor="):
        ms.resume(tmp_path)
    with pytest.raises(ms.MetashusError, match="monitor 'r' gave"):
        ms.resume(tmp_path, monitor=monitor(2))
    run = ms.resume(tmp_path, monitor=monitor(1)).run(200)
    np.testing.assert_allclose(run.values("r"), funnel().run(400).values("r"), rtol=1e-12)
    assert run.positions.shape == (20, 0, 3)
    with pytest.raises(ms.MetashusError, match="hold no atoms"):
        run.to_mdtraj()


@pytest.mark.parametrize(
    ("limits", "distances"),
    [
        ({"lower": -1}, [-2, 0, 0, 0]),
        ({"lower": -1, "upper": 2}, [-2, 0, 0, 1]),
        ({"at": 1}, [-4, -1, 0.5, 2]),
        ({"at": 3, "period": 7}, [1, -3, -1.5, 0]),
        ({"lower": 2, "upper": -3.5, "period": 7}, [0.5, -2, -0.5, 0]),
    ],
)
def test_a_restraint_adds_half_k_d_squared_and_takes_the_short_way_round(limits, distances):
    space, x = Space(("x",)), np.array([-3, 0, 1.5, 3])
    terms = terms_of([ms.Restraint("x", k=3, **limits)], space, {})
    values, slopes = RestrainedField(FormulaField("x", space, {}), terms).evaluate(x[:, None], True)
    np.testing.assert_allclose(values, x + 1.5 * np.square(distances))
    np.testing.assert_allclose(slopes[:, 0], 1 + 3 * np.array(distances))


def test_a_restraint_takes_units_and_the_period_of_a_dihedral():
    wall = ms.Restraint(cv.distance(0, 1), "1 kcal/mol/A^2", upper="8 A")
    assert (wall.k, wall.upper) == pytest.approx((418.4, 0.8))
    turn = ms.Restraint(cv.dihedral(0, 1, 2, 3), 10, at="180 deg")
    assert (turn.at, turn.period) == pytest.approx((math.pi, 2 * math.pi))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ms.Restraint("x", 1), "either at="),
        (lambda: ms.Restraint("x", 1, at=0, upper=1), "either at="),
        (lambda: ms.Restraint("x", 1, lower=2, upper=1), "Swap them"),
        (lambda: ms.Restraint("x", -1, at=0), "k=-1"),
        (lambda: ms.Restraint(cv.distance(0, 1), "1 kcal/mol", at=0), "wrong units"),
        (lambda: ms.Restraint(cv.angle(0, 1, 2), 1, at=60), "'60 deg'"),
        (lambda: ms.Restraint(cv.phi(1), 1, upper=1), "nothing on a circle"),
        (lambda: funnel(restraints=["x0"]), "ms.Restraint"),
        (lambda: funnel(monitor=["x0"]), "monitor"),
        (lambda: funnel(monitor={"a b": "x0"}), "cannot use as a name"),
        (lambda: funnel(monitor={"z1": "x0"}), "Rename it"),
        (lambda: funnel(frame_atoms=[2]), "no atom 2"),
        (lambda: funnel(fes_unit="eV", output="never"), "units of its own"),
        (lambda: funnel(colvar_stride=5), "Give output="),
        (lambda: funnel(colvar_stride=8, output="never"), "multiple of the other"),
    ],
)
def test_what_cannot_be_meant_is_refused(make, words):
    with pytest.raises(ms.MetashusError, match=words):
        make()
