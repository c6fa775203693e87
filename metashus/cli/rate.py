"""The command ``metashus rate``, which estimates a rate from biased exit times.

It runs `metashus.rate` on a configuration, and writes the exit times, a survival plot and a summary
to a folder. The replicas that are already in that folder's log are not run again, so the same
command goes on after a kill, or with more replicas.
"""

from pathlib import Path
from typing import Any

import click

import metashus as ms
from metashus.base.errors import FileError
from metashus.base.text import write_text
from metashus.cli.options import (
    PATH,
    output_option,
    overwrite_option,
    replicas_executor,
    scheduler_option,
    threads_option,
)
from metashus.config.file import Config
from metashus.files import exit_log
from metashus.files.clearing import set_aside
from metashus.files.locking import only_writer

_TABLE, _PLOT, _SUMMARY = "times.csv", "survival.png", "rate.txt"


def _write_rate(config: Config, folder: Path, overwrite: bool, **options: Any) -> str:
    """Estimate the rate, write the files, and return the text to print.

    `options` come from the command line. Those that are not None override the configuration.
    """
    present = [
        name for name in (exit_log.FILE, _TABLE, _PLOT, _SUMMARY) if (folder / name).exists()
    ]
    if present and exit_log.FILE not in present and not overwrite:
        raise FileError(
            f"{folder} already holds {present[0]}, but no {exit_log.FILE} to go on from. Choose "
            "another folder."
        )
    given = {name: value for name, value in options.items() if value is not None}
    arguments = config.rate(None if overwrite else exit_log.logged_seed(folder), **given)
    if overwrite and present:
        with only_writer(folder):
            set_aside(folder, dict.fromkeys(present, 0), "The calculation starts again.")
    result = ms.rate(**arguments, output=folder)
    summary = f"{result}\n{result.verdict()}\n"
    write_text(folder / _SUMMARY, summary)
    result.save(folder / _TABLE)
    result.save(folder / _PLOT)
    return f"{summary}\nWrote {folder / _PLOT} and {folder / _TABLE}"


@click.command()
@click.argument("config", type=PATH)
@output_option("The folder for the survival plot and the times.", default="rate")
@click.option("--until", help="The exit condition, such as 'x > 0.8'. It overrides [rate].")
@click.option("--replicas", type=int, help="The number of runs.  [default: from [rate], or 100]")
@overwrite_option
@threads_option
@scheduler_option
def rate(config: Path, output: Path, overwrite: bool, scheduler: Any, **options: Any) -> None:
    """Estimate an unbiased rate from the exit times of biased runs.

    The exits that the folder already holds are kept, and only the missing replicas are run.
    """
    settings = Config(config)
    with replicas_executor(settings, scheduler, options["threads"]) as executor:
        click.echo(_write_rate(settings, output, overwrite, executor=executor, **options))
