"""The command ``metashus plugin``."""

from pathlib import Path

import click

from metashus.cli.options import PATH


@click.command()
@click.option(
    "--plumed",
    type=PATH,
    help="The engine's PLUMED: its program, its folder or its kernel library.  [default: that of "
    "PLUMED_KERNEL, or else that on PATH]",
)
def plugin(plumed: Path | None) -> None:
    """Print the library that gives PLUMED the action METASHUS.

    It is built first if need be. Name it in PLUMED's input, as LOAD FILE=...
    """
    from metashus.plugin.build import library

    click.echo(library(plumed))
