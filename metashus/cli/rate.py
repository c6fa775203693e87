"""The command ``metashus rate``, which estimates a rate from biased exit times.

It runs `metashus.rate` on a configuration, and writes the exit times, a survival plot and a summary
to a folder. If that folder holds the log of an interrupted run, the same seed is used again, so
that the run continues.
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

_TABLE, _PLOT, _SUMMARY = "times.csv", "survival.png", "rate.txt"


def _write_rate(config: Config, folder: Path, overwrite: bool, **options: Any) -> str:
    """Estimate the rate, write the files, and return the text to print.

    `options` come from the command line. Those that are not None override the configuration.
    """
    for name in (_TABLE, _PLOT, _SUMMARY):
        if not overwrite and (folder / name).exists():
            raise FileError(f"{folder} already holds {name}. Choose another, or --overwrite.")
    given = {name: value for name, value in options.items() if value is not None}
    arguments = config.rate(None if overwrite else exit_log.logged_seed(folder), **given)
    if overwrite:
        (folder / exit_log.FILE).unlink(missing_ok=True)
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
    """Estimate an unbiased rate from the exit times of biased runs."""
    settings = Config(config)
    with replicas_executor(settings, scheduler, options["threads"]) as executor:
        click.echo(_write_rate(settings, output, overwrite, executor=executor, **options))
