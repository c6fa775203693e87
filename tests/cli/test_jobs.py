"""The commands of a job script: ``run --resume``, ``resume`` and ``status``."""

import json
import signal
import time
from pathlib import Path

import pytest
from support import assert_same_run, python, well
from test_command_line import CONFIG

import metashus as ms
from metashus.cli.main import main
from metashus.files.writer import Writer

JOB = "run job.toml -o run --resume"


def write(text=CONFIG, **top):
    lines = "".join(f"{key} = {value}\n" for key, value in top.items())
    text = text.replace("steps = 2e3\n", "") if top.keys() & {"steps", "until_converged"} else text
    Path("job.toml").write_text(lines + text, encoding="utf-8")


def test_one_command_starts_continues_and_extends_a_run(command):
    write(wall_time="'0.1 s'")
    assert command(JOB)[0] == 75 and "Stopped early" in command("status run")[1]
    assert command(f"{JOB} --wall-time 1h")[0] == 0
    write(steps=5000)
    assert command(JOB)[0] == command(JOB)[0] == 0
    assert_same_run(ms.load("run"), well(stride=10).run(5000))
    assert "--resume" in command("run job.toml -o run")[0]
    assert "less than the 5,000 steps that are done" in command(f"{JOB} --steps 100")[0]
    write(CONFIG.replace("height = 0.2", "height = 0.25"), steps=6000)
    assert "method.height was 0.2, and is now 0.25" in command(JOB)[0]
    assert ms.load("run").steps == 5000


@pytest.mark.long
def test_a_changed_python_file_is_noticed(command):
    start, stop = CONFIG.index("model ="), CONFIG.index("[[cv]]")
    write(f"start = [-1]\n{CONFIG[:start]}python = 'u.py:u'\ncoords = ['x']\n{CONFIG[stop:]}")
    Path("u.py").write_text("def u(x):\n    return 10 * (x[0] ** 2 - 1) ** 2\n")
    assert command(JOB)[0] == 0
    Path("u.py").write_text("def u(x):\n    return 12.0 * (x[0] ** 2 - 1) ** 2\n")
    assert "Error" in command(f"{JOB} --steps 4000")[0]
    assert ms.load("run").steps == 2000


def test_an_empty_table_asks_for_convergence_as_true_does(command):
    write(until_converged="{}", wall_time="'0.1 s'")
    assert command(JOB)[0] == 75
    assert json.loads(Path("run/run.json").read_text())["until_converged"] is not False
    assert command("resume run --tolerance 0.3 --wall-time 0.1s")[0] == 75


def test_a_run_until_converged_needs_no_steps_and_status_tells_its_answer(command):
    write(until_converged="{ between = ['x < 0', 'x > 0'] }")
    status, out = command(f"{JOB} --tolerance 0.15")
    run = ms.load("run")
    answer = f"ΔF from 'x < 0' to 'x > 0' is {run.difference('x < 0', 'x > 0')}"
    assert status == 0 and "Converged" in out and answer in out
    assert_same_run(
        run, well(stride=10).run(until_converged={"between": ("x<0", "x>0"), "tolerance": 0.15})
    )
    shown = command("status run")[1]
    for part in ("because it was converged", "steps/s", "transitions", "barrier", answer):
        assert part in shown
    assert "under 0.01 is needed" in command("status run --tolerance 0.01")[1]
    assert command("resume run")[0] == 0 and ms.load("run").steps == run.steps
    assert command("resume run --tolerance 0.05")[0] == 0 and ms.load("run").steps > run.steps


def test_a_job_that_dies_before_its_first_step_keeps_its_length(command, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    write()
    with monkeypatch.context() as patch:
        patch.setattr(Writer, "session", full_disk)
        assert "No space" in command("run job.toml -o run")[0]
    assert "no checkpoint yet" in command("status run")[1]
    assert command("resume run")[1].startswith("2,000 steps")


def test_resume_to_the_steps_that_are_done_replaces_a_mistyped_length(command):
    write()
    command(JOB)
    assert command("resume run --steps 1e9 --wall-time 0.1s")[0] == 75
    assert command("resume run --to 2000")[0] == 0
    assert json.loads(Path("run/run.json").read_text())["target"] == 2000


@pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="Windows has no SIGUSR1.")
def test_status_leaves_a_running_job_alone_and_sigusr1_stops_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write(CONFIG.replace("stride = 10", "stride = 1000"), steps=1e12, checkpoint_seconds=0.01)
    job = python("-m", "metashus", *JOB.split(), METASHUS_PROGRESS="0.01")
    try:
        assert "of 1,000,000,000,000 steps" in job.stderr.readline()
        for _ in range(3):
            with pytest.raises(SystemExit, match=r"^0$"):
                main(["status", "run"])
            assert "Running" in capsys.readouterr().out
        job.send_signal(signal.SIGUSR1)
        errors = job.communicate(timeout=120)[1]
    finally:
        job.kill()
    assert job.returncode == 75 and "SIGUSR1. Go on with: metashus resume" in errors
    stored = ms.load("run")
    assert_same_run(stored, well(stride=1000).run(stored.steps))


def test_status_tells_a_killed_job_by_its_silence(command, monkeypatch):
    write(steps=1e9)
    command(f"{JOB} --wall-time 0.1s")
    manifest = Path("run/run.json")
    manifest.write_text(manifest.read_text().replace('"stopped"', '"running"'))
    tomorrow = time.time() + 86400
    monkeypatch.setattr(time, "time", lambda: tomorrow)
    assert "Probably killed. It last wrote 24 h ago." in command("status run")[1]
