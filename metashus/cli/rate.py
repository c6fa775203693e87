"""The command ``metashus rate``, which estimates a rate from biased exit times.

It runs `metashus.rate` on a configuration, and writes the exit times, a survival plot and a summary
to a folder. The replicas that are already in that folder's log are not run again, so the same
command goes on after a kill, or with more replicas. It also takes another program's exit times.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

import metashus as ms
from metashus.base.errors import FileError
from metashus.base.text import read_start, write_text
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
from metashus.results.rate import Rate

_TABLE, _PLOT, _SUMMARY = "times.csv", "survival.png", "rate.txt"


def _is_config(path: Path) -> bool:
    """Tell a configuration from a file of times. Only the first has keys or tables."""
    if path.suffix.lower() == ".toml":
        return True
    return path.is_file() and bool(re.search(r"^\s*(\[\w|\w+\s*=)", read_start(path), re.MULTILINE))


def _own_files(folder: Path) -> list[str]:
    return [name for name in (exit_log.FILE, _TABLE, _PLOT, _SUMMARY) if (folder / name).exists()]


def _set_old_files_aside(folder: Path) -> None:
    if present := _own_files(folder):
        with only_writer(folder):
            set_aside(folder, dict.fromkeys(present, 0), "The calculation starts again.")


def _simulated_rate(config: Config, folder: Path, overwrite: bool, **options: Any) -> Rate:
    """Run the replicas. The `options` that are not None override the configuration."""
    present = _own_files(folder)
    if present and exit_log.FILE not in present and not overwrite:
        raise FileError(
            f"{folder} already holds {present[0]}, but no {exit_log.FILE} to go on from. Choose "
            "another folder."
        )
    given = {name: value for name, value in options.items() if value is not None}
    arguments = config.rate(None if overwrite else exit_log.logged_seed(folder), **given)
    if overwrite:
        _set_old_files_aside(folder)
    return ms.rate(**arguments, output=folder)


def _imported_rate(files: Sequence[Path], folder: Path, overwrite: bool, **options: Any) -> Rate:
    result = ms.rate(list(files), **options)
    if (present := _own_files(folder)) and not overwrite:
        raise FileError(f"{folder} already holds {present[0]}. Give --overwrite, or another -o.")
    _set_old_files_aside(folder)
    return result


@click.command()
@click.argument("config", type=PATH, nargs=-1, required=True, metavar="CONFIG | FILES...")
@output_option("The folder for the survival plot and the times.", default="rate")
@click.option("--until", help="The exit condition, such as 'x > 0.8'. It overrides [rate].")
@click.option("--replicas", type=int, help="The number of runs.  [default: from [rate], or 100]")
@overwrite_option
@threads_option
@scheduler_option
def rate(
    config: tuple[Path, ...], output: Path, overwrite: bool, scheduler: Any, **options: Any
) -> None:
    """Estimate an unbiased rate from the exit times of biased runs.

    With a CONFIG, the exits that the folder already holds are kept, and only the missing replicas
    are run. FILES are a list of rescaled times, or PLUMED's COLVAR of each run, with metad.acc.
    """
    if len(config) == 1 and _is_config(config[0]):
        settings = Config(config[0])
        with replicas_executor(settings, scheduler, options["threads"]) as executor:
            result = _simulated_rate(settings, output, overwrite, executor=executor, **options)
    else:
        result = _imported_rate(config, output, overwrite, executor=scheduler, **options)
    summary = f"{result}\n{result.verdict()}\n"
    write_text(output / _SUMMARY, summary)
    result.save(output / _TABLE)
    result.save(output / _PLOT)
    click.echo(f"{summary}\nWrote {output / _PLOT} and {output / _TABLE}")
