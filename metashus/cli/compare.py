"""The command ``metashus compare``, which compares the methods of a configuration."""

from pathlib import Path
from typing import Any

import click

import metashus as ms
from metashus.cli.options import (
    PATH,
    output_option,
    overwrite_option,
    replicas_executor,
    scheduler_option,
    threads_option,
)
from metashus.config.file import Config
from metashus.files import task_log
from metashus.studies import comparison


@click.command()
@click.argument("config", type=PATH)
@output_option("The folder for the tables, figures and report.", default="comparison")
@overwrite_option
@threads_option
@scheduler_option
def compare(config: Path, output: Path, overwrite: bool, threads: Any, scheduler: Any) -> None:
    """Compare the methods of a configuration at equal cost.

    If it was stopped, the same command goes on.
    """
    settings, report = Config(config), output / comparison.REPORT
    if (output / comparison.FILE).exists() and not report.exists() and not overwrite:
        result = ms.load_comparison(output)
        result.save(output)
        click.echo(f"Nothing was run: {output} holds a finished comparison that lacked its report.")
    else:
        arguments = settings.comparison(task_log.logged_seed(output))
        arguments |= {"output": output, "overwrite": overwrite}
        with replicas_executor(settings, scheduler, threads) as executor:
            result = ms.compare(**arguments, threads=threads, executor=executor)
    click.echo(f"{result}\n\nWrote {report}")
