"""The ``metashus`` command: its subcommands, their options, and how errors are shown.

Each subcommand is a short click function that calls the Python interface and prints the result. Its
docstring is the text of ``--help``. The entry point is `main`, at the end of the file.
"""

import io
import re
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import click

import metashus as ms
from metashus.base import checks
from metashus.base.errors import SettingError, reason
from metashus.cli.analyze import analyze
from metashus.cli.compare import compare
from metashus.cli.init import init
from metashus.cli.options import (
    PATH,
    fes_option,
    output_option,
    save_free_energy,
    scheduler_option,
    threads_option,
)
from metashus.cli.plugin import plugin
from metashus.cli.rate import rate
from metashus.cli.run import resume, run
from metashus.cli.status import status
from metashus.cli.sum_hills import write_sums
from metashus.config.executors import executor_of
from metashus.config.file import Config
from metashus.studies import comparison
from metashus.studies.demo import demo as run_demo


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(ms.__version__, prog_name="metashus")
def cli() -> None:
    """Well-tempered metadynamics, its accelerated variant and SHUS."""


cli.add_command(analyze)
cli.add_command(compare)
cli.add_command(plugin)
cli.add_command(init)
cli.add_command(rate)
cli.add_command(run)
cli.add_command(resume)
cli.add_command(status)


@cli.command()
@output_option("The figure.", default="metashus-demo.png")
@click.option("--molecule", is_flag=True, help="Map alanine dipeptide, with OpenMM.")
@click.option(
    "--steps", default="500000", show_default=True, help="With --molecule: steps of 2 fs."
)
def demo(output: Path, molecule: bool, steps: str) -> None:
    """Compare four methods on the three-hole potential."""
    if molecule:
        from metashus.studies.molecule_demo import demo as run_molecule_demo

        click.echo(run_molecule_demo(output, checks.count("--steps", steps)))
    else:
        click.echo(run_demo(output))
    click.echo(f"\nWrote {output}")


@cli.command()
@click.argument("config", type=PATH, required=False)
@click.option("--seed", default=1, show_default=True)
def verify(config: Path | None, seed: int) -> None:
    """Check that well-tempered metadynamics matches discrete SHUS.

    With CONFIG, check that simulation against Algorithm 1 of the paper.
    """
    if config is None:
        result = ms.verify(seed)
    else:
        result = ms.verify(seed, simulation=Config(config).simulation())
    click.echo(result)
    sys.exit(0 if result.passed else 1)


def _parse_atom_ranges(text: str) -> list[int]:
    """Return the indices that a text such as ``"0,1,4-9"`` lists. Ranges include both ends."""
    # The upper limit stops a typing error from creating a list that is too large for the memory.
    spans = [[checks.count("--atoms", n, 0, 10**8) for n in s.split("-")] for s in text.split(",")]
    ranges = [(ends[0], ends[-1]) for ends in spans]
    for first, last in ranges:
        if first > last:
            raise SettingError(f"--atoms {first}-{last} runs backwards. Give {last}-{first}.")
    return [index for first, last in ranges for index in range(first, last + 1)]


@cli.command()
@click.argument("folder", type=PATH)
@output_option("A name that ends in .xtc, .dcd, .trr, .pdb, .xyz, .traj or .gif.", required=True)
@click.option("--stride", type=int, help="Write only every n-th frame.")
@click.option("--start", type=float, help="The time of the first frame.")
@click.option("--stop", type=float, help="The time of the last frame.")
@click.option("--walker", type=int, help="One walker, counted from 0.")
@click.option("--where", help="A basin's or a state's name, or a condition such as 'x < 0'.")
@click.option("--states", is_flag=True, help="Write one typical frame of each state above 1%.")
@click.option("--resample", type=int, help="Draw this many frames by weight.")
@click.option("--seed", type=int, help="The random seed for --resample.")
@click.option("--surface", is_flag=True, default=None, help="Show a model over its energy surface.")
@click.option("--atoms", help="A selection, or indices such as 0,1,4-9.")
@click.option("--scale", type=float, help="The nm per unit of the coordinates.")
@click.option("--wrap/--no-wrap", default=None, help="Move molecules into the periodic box.")
def export(folder: Path, output: Path, states: bool, **options: Any) -> None:
    """Write a stored run as a trajectory, or as an animation."""
    given = {name: value for name, value in options.items() if value is not None}
    if re.fullmatch(r"\d+(-\d+)?(, *\d+(-\d+)?)*", given.get("atoms", "")):
        given["atoms"] = _parse_atom_ranges(given["atoms"])
    source = ms.load(folder).states() if states else ms.load(folder)
    click.echo(f"Wrote {source.export(output, **given)}")


@cli.command()
@click.argument("folder", type=PATH)
@output_option("The page. The default is report.html in the folder.")
@fes_option
def report(folder: Path, output: Path | None, fes: tuple[Path, ...]) -> None:
    """Write an HTML page on a stored run or comparison."""
    is_comparison = (folder / comparison.FILE).exists()
    if is_comparison and fes:
        raise SettingError(f"{folder} is a comparison, which has no single free energy for --fes.")
    result: Any = ms.load_comparison(folder) if is_comparison else ms.load(folder)
    click.echo(f"Wrote {result.report(output or folder / 'report.html')}")
    for path in fes:
        click.echo(save_free_energy(result, path))


@cli.command()
@output_option("The folder for the figures and tables.", default="paper")
@click.option("--full", is_flag=True, help="Go to lower temperatures. It resumes if stopped.")
@threads_option
@scheduler_option
def paper(output: Path, full: bool, threads: Any, scheduler: Any) -> None:
    """Reproduce the figures and tables of Section 5 of the paper."""
    with executor_of(scheduler) as executor:
        click.echo(ms.reproduce_paper(output, full, threads, executor))
    click.echo(f"\nWrote the figures to {output}")


@cli.command("sum-hills")
@click.option("--hills", help="HILLS files, separated by commas.")
@click.option("--histo", help="COLVAR or HILLS files, whose rows make an unweighted histogram.")
@click.option("--sigma", help="For --histo: the width of a row's Gaussian, one per CV.")
@click.option("--min", help="The lower bounds, one per CV.")
@click.option("--max", help="The upper bounds.")
@click.option("--bin", help="The numbers of intervals.")
@click.option("--spacing", help="The widths of the intervals.")
@click.option("--mintozero", is_flag=True, help="Shift the minimum to zero.")
@click.option("--idw", help="The CVs to keep. Hills are summed over the others.")
@click.option("--kt", type=float, help="The thermal energy, for --idw and --histo.")
@click.option("--stride", type=int, help="Write a file after every n hills.")
@click.option("--nohistory", is_flag=True, help="With --stride: leave out all earlier hills.")
@click.option("--negbias", is_flag=True, help="Write minus the bias, not the free energy.")
@click.option("--fmt", default="%14.9f", show_default=True, help="The format of a number.")
@click.option(
    "--outfile",
    help="The file, or with --stride the prefix. One that ends in .png, .pdf, .svg or .csv is a "
    "picture or a table, with its minimum at zero.  [default: fes.dat, or negativebias.dat]",
)
@click.option("--outhisto", help="Like --outfile, for --histo.  [default: histo.dat]")
def sum_hills(**options: Any) -> None:
    """Sum PLUMED's hills, as plumed sum_hills does."""
    for paths in write_sums(**options):
        click.echo(f"Wrote {paths[0]} to {paths[-1]}" if len(paths) > 1 else f"Wrote {paths[0]}")


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {message}", err=True)


def main(arguments: list[str] | None = None) -> None:
    """Run the command. A user's mistake gives one message, no traceback, and the exit status 1."""
    # Messages hold symbols such as σ, which some consoles cannot encode.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            # A command's wall time counts from its start, which includes the time for imports.
            started = ms.IMPORTED_AT if arguments is None else time.monotonic()
            cli.main(arguments, prog_name="metashus", obj=started)
        except ms.MetashusError as error:
            sys.exit(f"Error: {error}")
        except OSError as error:
            sys.exit(f"Error: {error.filename or 'A file or connection failed'}: {reason(error)}.")
