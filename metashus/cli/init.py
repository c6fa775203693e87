"""The command ``metashus init``, which writes a configuration to start from."""

from importlib import resources
from pathlib import Path

import click

from metashus.base.errors import FileError, SettingError, require
from metashus.base.text import write_text
from metashus.cli.options import PATH, overwrite_option


@click.command()
@click.argument("path", type=PATH, default="metashus.toml")
@click.option(
    "--structure",
    type=PATH,
    multiple=True,
    help="A molecule whose states to find: a PDB or mmCIF file, or Amber's prmtop and inpcrd.",
)
@click.option(
    "--forcefield",
    multiple=True,
    help="An OpenMM force field for it, once for each file.  [default: amber14-all.xml, in water]",
)
@overwrite_option
def init(
    path: Path, structure: tuple[Path, ...], forcefield: tuple[str, ...], overwrite: bool
) -> None:
    """Write a configuration: for a molecule's structure, or else a commented example."""
    if forcefield and not structure:
        raise click.UsageError("--forcefield needs --structure.")
    if structure and path.suffix.lower() != ".toml":
        raise SettingError(
            f"{path} was taken as the configuration to write, which must end in .toml. If it is an "
            "input, put --structure or --forcefield before it, once for each file."
        )
    if path.exists() and not overwrite:
        raise FileError(f"{path} exists. Give another name.")
    if structure:
        require("openmm", "openmm")
        from metashus.config.from_structure import configuration

        text, summary = configuration(structure, forcefield, path.parent)
        click.echo(summary)
    else:
        text = resources.files("metashus.cli").joinpath("starter.toml").read_text(encoding="utf-8")
    write_text(path, text)
    click.echo(f"Wrote {path}. Next: metashus run {path} -o run")
