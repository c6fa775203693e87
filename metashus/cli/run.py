"""The commands ``metashus run`` and ``metashus resume``, which advance a run in a folder."""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

import metashus as ms
from metashus.base.errors import SettingError
from metashus.cli.options import PATH, output_option, overwrite_option, question_options
from metashus.config.executors import check_executor_name, executor_of
from metashus.config.file import Config
from metashus.drivers.chunks import NOTICE
from metashus.drivers.deadline import Deadline
from metashus.drivers.driver import Driver, goal_of
from metashus.estimators.findings import findings_of
from metashus.estimators.question import WHOLE_SURFACE
from metashus.files import store
from metashus.pictures.states import states_as_text
from metashus.results.run import analysis_of

#: The exit status of a run that must go on in another job. It is EX_TEMPFAIL of sysexits.h.
STOPPED_EARLY = 75


def _job_options(command: Any) -> Any:
    """Add the options that both commands have."""
    options = [
        click.option("--wall-time", help="Stop in time to end within this, such as '2 h'."),
        click.option("--until-converged", is_flag=True, help="Stop once the run is converged."),
        question_options,
        click.option(
            "--executor",
            help="Where a molecule's walkers run: 'processes', or a Dask scheduler's address.",
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def _until_converged(flag: bool, between: Any, tolerance: Any, otherwise: Any) -> Any:
    """Return the option ``until_converged``. The command line changes the one in `otherwise`."""
    given = {"between": between, "tolerance": tolerance}
    given = {name: value for name, value in given.items() if value is not None}
    is_asked = flag or otherwise not in (None, False)
    if given and not is_asked:
        raise click.UsageError(f"--{next(iter(given))} needs --until-converged.")
    return (otherwise if isinstance(otherwise, dict) else {}) | given or is_asked


def _check_executor(executor: str | None, on_openmm: bool) -> None:
    """Refuse an executor whose name is not valid, or that is given for the built-in engine."""
    if executor is not None and not on_openmm:
        raise SettingError(
            "executor is only for the walkers of a [molecule] on OpenMM. Leave it out."
        )
    check_executor_name(executor)


class _Signalled(BaseException):
    """A job scheduler's signal has arrived. Its number is the argument."""


def _raise_signalled(number: int, _frame: Any) -> None:
    raise _Signalled(number)


@contextlib.contextmanager
def _exit_status_of_signals() -> Iterator[None]:
    """Let a signal unwind the block, so that workers and locks end in order, and then exit."""
    # Do not replace another program's handler. Only the main thread may install one.
    numbers = [n for n in (signal.SIGTERM, NOTICE) if n and signal.getsignal(n) == signal.SIG_DFL]
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    try:
        try:
            for number in numbers:
                signal.signal(number, _raise_signalled)
            yield
        finally:
            for number in numbers:
                signal.signal(number, signal.SIG_DFL)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    except _Signalled as received:
        if received.args[0] == signal.SIGTERM:  # A cancelled job must not submit another.
            signal.raise_signal(signal.SIGTERM)
        sys.exit(STOPPED_EARLY)


def _run_and_summarise(sim: Driver, folder: Path, executor: Any, **arguments: Any) -> None:
    """Call ``sim.run`` with these `arguments`. Print the verdict, unless the run was stopped."""
    with executor_of(executor, sim.walkers) as workers:
        result = sim.run(**arguments | ({} if workers is None else {"executor": workers}))
    if not sim.finished:  # There is no time for a verdict. The run has said how to go on.
        sys.exit(STOPPED_EARLY)
    analysis = analysis_of(result)
    findings = findings_of([analysis], goal_of(sim).question or WHOLE_SURFACE)
    click.echo(f"{result.steps:,} steps, seed {result.seed}, in {folder}\n{findings.verdict}")
    if findings.states is not None:  # No one file holds the result of such a run.
        from metashus.pictures.report import write_report

        click.echo(f"\n{states_as_text(findings.states)}\n")
        click.echo(f"The report is in {write_report(folder / 'report.html', analysis, findings)}")
    elif (surface := folder / store.SURFACE).exists():
        click.echo(f"The free energy is in {surface}. For more: metashus report {folder}")


def _deadline(wall_time: Any) -> Deadline | None:
    """Return the end of a wall time that began with this command."""
    return None if wall_time is None else Deadline(wall_time, click.get_current_context().obj)


@click.command()
@click.argument("config", type=PATH)
@output_option("The folder to stream the run to.", required=True)
@click.option("--resume", is_flag=True, help="Continue the run in that folder, if there is one.")
@overwrite_option
@click.option("--steps", metavar="N", help="The length of the run: steps, or a time like '10 ns'.")
@_job_options
def run(config: Path, output: Path, resume: bool, overwrite: bool, **given: Any) -> None:
    """Run a configuration. The options override its keys.

    With --resume, the same command starts the run or continues it. The exit status is 0 when the
    run is finished, and 75 if the wall time or SIGUSR1 stopped it.
    """
    with _exit_status_of_signals():
        settings = Config(config)
        executor = given["executor"] or settings.executor
        _check_executor(executor, settings.on_openmm)  # Before the folder is made or emptied.
        deadline = _deadline(given["wall_time"] or settings.wall_time)
        question = given["until_converged"], given["between"], given["tolerance"]
        until_converged = _until_converged(*question, settings.until_converged)
        plan = settings.output(output, given["steps"], until_converged)
        sim = settings.simulation(output=plan, overwrite=overwrite, resume=resume)
        _run_and_summarise(sim, output, executor, wall_time=deadline)


@click.command()
@click.argument("folder", type=PATH)
@click.option("--steps", metavar="N", help="Run N more steps, or a time such as '10 ns'.")
@click.option("--to", metavar="N", help="Run until the whole run has this length.")
@_job_options
def resume(folder: Path, steps: str | None, to: str | None, **given: Any) -> None:
    """Finish a stored run, or extend it. The exit status is that of the command run."""
    if steps is not None and to is not None:
        raise click.UsageError("Give --steps or --to, not both.")
    with _exit_status_of_signals():
        deadline, sim = _deadline(given["wall_time"]), ms.resume(folder)
        _check_executor(given["executor"], not isinstance(sim, ms.Simulation))
        question = given["until_converged"], given["between"], given["tolerance"]
        until_converged = None
        if question != (False, None, None):
            stored = goal_of(sim).question
            until_converged = _until_converged(*question, stored and stored.to_table())
        arguments = {"steps": steps, "to": to, "until_converged": until_converged}
        _run_and_summarise(sim, folder, given["executor"], **arguments, wall_time=deadline)
