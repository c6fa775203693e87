"""The options that several commands share."""

from pathlib import Path
from typing import Any

import click

from metashus.config.executors import executor_of
from metashus.config.file import Config

PATH = click.Path(path_type=Path)
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace existing output.")
threads_option = click.option(
    "--threads", type=int, help="Threads to use. The default is every core."
)
fes_option = click.option(
    "--fes",
    type=PATH,
    multiple=True,
    help="Also write the free energy: .dat, .csv, .png, .pdf or .svg. It may be given again.",
)
scheduler_option = click.option("--scheduler", help="A Dask cluster's address, or 'processes'.")


def save_free_energy(run: Any, path: Path) -> str:
    """Write a run's free energy for ``--fes``. Return a line that names the file and its unit."""
    surface = run.free_energy()
    surface.save(path)
    return f"Wrote {path}" + (f", in {surface.energy_unit}" if surface.energy_unit else "")


def output_option(what: str, **options: Any) -> Any:
    """Return the option ``-o``/``--output``, with the help text `what`."""
    return click.option("-o", "--output", type=PATH, help=what, show_default=True, **options)


def replicas_executor(settings: Config, scheduler: str | None, threads: int | None) -> Any:
    """Return a context manager that yields the executor for replicas.

    The configuration's executor is used only if neither ``--scheduler`` nor ``--threads`` is given.
    """
    return executor_of(scheduler or (settings.executor if threads is None else None))


def question_options(command: Any) -> Any:
    """Add the options that state the question of a verdict."""
    between = click.option(
        "--between", nargs=2, metavar="A B", help="Judge only ΔF between two states: 'x<0' 'x>0'."
    )
    tolerance = click.option(
        "--tolerance", type=float, help="The standard error that is wanted, in kT.  [default: 0.2]"
    )
    return between(tolerance(command))
