"""The command ``metashus compare``, which compares the methods of a configuration."""

from pathlib import Path
from typing import Any

import click

import metashus as ms
from metashus.base.errors import FileError
from metashus.cli.options import (
    PATH,
    output_option,
    overwrite_option,
    replicas_executor,
    scheduler_option,
    threads_option,
)
from metashus.config.file import Config
from metashus.studies import comparison


@click.command()
@click.argument("config", type=PATH)
@output_option("The folder for the tables, figures and report.", default="comparison")
@overwrite_option
@threads_option
@scheduler_option
def compare(config: Path, output: Path, overwrite: bool, threads: Any, scheduler: Any) -> None:
    """Compare the methods of a configuration at equal cost."""
    for name in (comparison.FILE, "run.json"):
        if (output / name).exists() and not (overwrite and name == comparison.FILE):
            raise FileError(
                f"{output} already holds {name}. Choose another folder, "
                "or --overwrite a comparison."
            )
    settings = Config(config)
    arguments = settings.comparison()
    with replicas_executor(settings, scheduler, threads) as executor:
        result = ms.compare(**arguments, threads=threads, executor=executor)
    click.echo(result)
    result.save(output)
    click.echo(f"\nWrote {output / 'report.html'}")
