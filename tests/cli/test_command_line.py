from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openmm
import pytest
from openmm import app
from support import assert_same_run, output_of, python, well

import metashus as ms
from metashus.config import executors
from metashus.config.file import Config
from metashus.studies.verification import Check, Verification

CONFIG = """# café
steps = 2e3
seed = 1
kT = 1
stride = 10

[potential]
model = "Double Well"
barrier = 10
tilt = 1

[[cv]]
formula = "x"
bounds = [-1.6, 1.6]
bins = 64

[method]
kind = "Well-Tempered"
bias_factor = 10
height = 0.2
pace = 3

[integrator]
kind = "METROPOLIS"
step = 0.15
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_configuration_is_the_python_run_however_it_was_saved(command, tmp_path, encoding):
    (tmp_path / "c.toml").write_bytes(CONFIG.replace("\n", "\r\n").encode(encoding))
    assert command("run c.toml -o out")[0] == 0
    assert_same_run(ms.load("out"), well(stride=10).run(2000))


def test_run_resume_export_and_report(command, tmp_path):
    (tmp_path / "c.toml").write_text(CONFIG, encoding="utf-8")
    command("run c.toml -o out")
    assert "already holds" in command("run c.toml -o out")[0]
    for option, steps in (("", "2,000"), ("--steps 1e3", "3,000"), ("--to 5000", "5,000")):
        assert command(f"resume out {option}")[1].startswith(f"{steps} steps")
    assert command("export out -o t.xtc --stride 5 --where x<0")[0] == 0
    assert command("report out --fes f.png --fes f.csv")[0] == 0
    assert {"t.xtc", "t.pdb", "t.xtc.csv", "report.html", "f.png", "f.csv"} <= {
        path.name for path in tmp_path.rglob("*")
    }


def test_an_executor_that_is_refused_leaves_the_old_run_whole(command, tmp_path):
    (tmp_path / "c.toml").write_text(CONFIG, encoding="utf-8")
    command("run c.toml -o out")
    for line in ("run c.toml -o out --overwrite", "resume out --steps 10"):
        assert "Leave it out" in command(f"{line} --executor processes")[0]
        assert ms.load("out").steps == 2000


@pytest.mark.long
def test_a_rate_runs_on_the_configurations_executor_unless_threads_are_asked_for(
    command, tmp_path, monkeypatch
):
    pools = []

    def pool(workers, _context):
        pools.append(ThreadPoolExecutor(workers))
        return pools[-1]

    monkeypatch.setattr(executors, "ProcessPoolExecutor", pool)
    text = f'executor = "processes"\n{CONFIG}[rate]\nuntil = "x > -0.9"\nreplicas = 2\n'
    (tmp_path / "c.toml").write_text(text, encoding="utf-8")
    status, pooled = command("rate c.toml")
    assert status == 0 and len(pools) == 1
    assert command("rate c.toml --overwrite --threads 1") == (0, pooled) and len(pools) == 1
    assert "neither 'processes' nor" in command("rate c.toml --overwrite --scheduler cluster")[0]


@pytest.mark.long
def test_the_starter_file_runs_and_compares(command, tmp_path):
    assert command("init")[0] == 0 and "exists" in command("init")[0]
    path = tmp_path / "metashus.toml"
    short = path.read_text().replace("2_000_000", "20_000").replace("replicas = 16", "replicas = 3")
    path.write_text(short.replace("# sweep", "sweep"))
    assert command("run metashus.toml -o out")[0] == 0
    status, out = command("compare metashus.toml -o compared")
    assert status == 0 and "auto, pace=20" in out and "opes" not in out and "quadrature" in out
    (tmp_path / "compared/report.html").unlink()
    assert command("report compared")[0] == 0 and (tmp_path / "compared/report.html").exists()
    assert "already holds" in command("compare metashus.toml -o compared")[0]


def test_one_method_stands_for_the_panel_and_rivals_are_matched_on_request(tmp_path):
    (path := tmp_path / "c.toml").write_text(CONFIG + "[compare]\nbarrier = 12", encoding="utf-8")
    arguments = Config(path).comparison()
    assert isinstance(arguments["sims"], ms.Simulation) and arguments["barrier"] == 12
    rivals = '[{kind = "shus", alpha = 0.7}, {kind = "auto", barrier = 9}]'
    path.write_text(f"{CONFIG}[compare]\nmatch_first_deposit = true\nmethod = {rivals}", "utf-8")
    sims = Config(path).comparison()["sims"]
    assert list(sims) == ["well-tempered", "shus alpha=0.7", "auto"]
    assert sims["auto"].method == ms.Auto(9) and sims["shus alpha=0.7"].method.log_gamma


@pytest.mark.long
def test_python_files_are_found_beside_the_configuration_and_load_never_runs_them(
    command, tmp_path
):
    (tmp_path / "sub").mkdir()
    code = "open('ran', 'w').close()\n"
    code += "def energy(x, k):\n    return k * x[0]**2\ndef mine(x):\n    return x[0]\n"
    (tmp_path / "sub/mine.py").write_text(code)
    text = CONFIG.replace(
        'model = "Double Well"\nbarrier = 10\ntilt = 1',
        'python = "mine.py:energy"\nparams = {k = 2}',
    )
    text = text.replace(
        'formula = "x"\nbounds = [-1.6, 1.6]', 'python = "mine.py:mine"\nbounds = ["-pi", "pi"]'
    )
    (tmp_path / "sub/c.toml").write_text("start = [0]\n" + text, encoding="utf-8")
    assert command("run sub/c.toml -o out")[0] == 0
    (tmp_path / "ran").unlink()
    assert (
        command("report out")[0] == command("export out -o t.dcd")[0] == 0
        and not (tmp_path / "ran").exists()
    )
    assert command("resume out --steps 10")[0] == 0
    (tmp_path / "sub/mine.py").write_text(code.replace("k *", "2 * k *"))
    assert "functions that it began with" in command("resume out --steps 10")[0]


@pytest.mark.long
def test_built_in_cvs_and_formulas_of_them_survive_a_configuration_and_a_resume(tmp_path):
    text = CONFIG.replace('"Double Well"\nbarrier = 10\ntilt = 1', '"lennard-jones"').replace(
        "0.15", "0.02"
    )
    parts = 'parts.a = { kind = "distance", atoms = [0, 1] }\n'
    parts += 'parts.b = { kind = "coordination", r0 = 1.5 }'
    (tmp_path / "c.toml").write_text(
        text.replace('formula = "x"', f'formula = "a - b/10"\n{parts}'), encoding="utf-8"
    )
    config = Config(tmp_path / "c.toml")
    config.simulation(output=tmp_path / "out").run(100)
    run = ms.resume(tmp_path / "out").run(100)
    assert_same_run(run, config.simulation().run(200))
    assert run.mean("cv").value == pytest.approx(
        run.mean(ms.cv.distance(0, 1)).value - run.mean(ms.cv.coordination(r0=1.5)).value / 10
    )


@pytest.mark.long
def test_a_serialised_system_is_a_molecule(command, tmp_path):
    topology, system, positions = ms.openmm.alanine_dipeptide()
    (tmp_path / "system.xml").write_text(openmm.XmlSerializer.serialize(system))
    with open(tmp_path / "a.pdb", "w") as file:
        app.PDBFile.writeFile(topology, positions, file)
    (tmp_path / "c.toml").write_text("""
        steps = 2000
        temperature = 300
        molecule = { pdb = "a.pdb", system = "system.xml" }
        cv = { kind = "psi", residue = 1, bounds = ["-pi", "pi"], bins = 12, periodic = true }
        method = { kind = "shus", pace = 100 }
        integrator = { kind = "nose-hoover", dt = 0.001, friction = 10 }
    """)
    assert command("run c.toml -o out")[0] == 0 and np.ptp(ms.load("out").bias) > 1
    status, out = command("demo --molecule --steps 5000 -o map.png")
    assert status == 0 and "Not converged" in out and (tmp_path / "map.png").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "bias_factor",
            "biasfactor",
            "[method] has the unknown key 'biasfactor'. Did you mean 'bias_factor'?",
        ),
        ("kT", "kt", "Did you mean 'kT'?"),
        ("[[cv]]", "[[cvs]]", "Did you mean 'cv'?"),
        ("bins", "nbins", "Did you mean 'bins'?"),
        ("tilt", "tlit", "Did you mean 'tilt'?"),
        ("Well-Tempered", "well-temperd", "Did you mean 'well-tempered'?"),
        ("step = 0.15", "", "needs the key 'step'"),
        ("height = 0.2", "height = 0,2", "line 20"),
        ("height = 0.2", 'height = "tall"', "In [method]: height='tall' is not a number"),
        ("step = 0.15", "step = 0.15\ncheckpoint_seconds = 9", "belongs above the first table"),
        ("steps = 2e3", "", "needs 'steps'"),
        ('formula = "x"', 'python = "nowhere.py:f"', "Cannot read"),
        ("bins = 64", "bins = 1e10", "past the limit"),
        ("# café", "#" * 2_000_000, "larger than the limit"),
    ],
    ids=lambda value: value[:16],
)
def test_a_slip_in_a_configuration_is_one_message_and_leaves_no_folder(
    command, tmp_path, old, new, message
):
    (tmp_path / "c.toml").write_text(CONFIG.replace(old, new), encoding="utf-8")
    assert message in command("run c.toml -o out")[0]
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "line", ["run no.toml -o x", "resume x", "report x", "export x -o t.xtc", "sum-hills --hills x"]
)
def test_a_missing_file_is_one_message(command, line):
    assert command(line)[0].startswith("Error: ")


def test_a_range_of_atoms_that_runs_backwards_is_refused(command):
    assert "Give 4-9" in command("export x -o t.xtc --atoms 0,9-4")[0]


def test_verify_exits_non_zero_on_a_miss(command, monkeypatch):
    monkeypatch.setattr(ms, "verify", lambda seed: Verification((Check(1, "a check", np.nan, 1),)))
    status, out = command("verify")
    assert status == 1 and "MISS" in out


def test_a_command_is_quiet_in_a_pipe_beside_a_users_own_potentials_module(tmp_path):
    for name in ("potentials.py", "integrators.py"):
        (tmp_path / name).write_text("raise SystemExit('the wrong module')")
    (tmp_path / "c.toml").write_text(CONFIG, encoding="utf-8")
    process = python("-m", "metashus", "run", "c.toml", "-o", "out", cwd=tmp_path)
    assert "2,000 steps" in output_of(process) and process.communicate()[1] == ""


@pytest.mark.long
def test_the_demo_ends_in_a_table_and_a_picture(command, tmp_path, monkeypatch):
    monkeypatch.setattr("metashus.studies.demo._STEPS", 50_000)
    monkeypatch.setattr("metashus.studies.demo._REPLICAS", 3)
    status, out = command("demo")
    assert status == 0 and "accelerated" in out and "nan" not in out
    assert (tmp_path / "metashus-demo.png").stat().st_size > 20_000
