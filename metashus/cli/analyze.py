"""The command ``metashus analyze``, which analyses the output files of a PLUMED run.

It reads the files with `load_plumed`, and prints the assumptions, the convergence verdict, the
basins and the barriers. It then writes a report and, on request, the free energy.
"""

import ast
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import click

from metashus.base.errors import MetashusError, SettingError
from metashus.base.text import table
from metashus.cli.options import PATH, fes_option, output_option, question_options, save_free_energy
from metashus.files.plumed.sum_hills import listed, per_cv
from metashus.files.plumed.tables import bound_value
from metashus.importers.files import role_of
from metashus.pictures import states
from metashus.results.loaded import load_plumed
from metashus.results.run import findings_on


def with_flags(text: str) -> str:
    """Replace Python's argument names in a message, such as ``kT=``, with the command's flags."""

    def bias(match: re.Match[str]) -> str:
        return "--bias " + (",".join(ast.literal_eval(match[1])) or "none")

    text = re.sub(r"\bbias=(\[(?:'[^'\\]*'(?:, )?)*\])", bias, text)
    text = re.sub(r"\bkT=(?=\d)", "--kt ", text)
    text = text.replace("input_file=False", "--input none").replace("input_file=", "--input")
    text = text.replace("kT= ", "--kt ").replace(
        "cvs={name: (low, high)}", "--cvs, --min and --max"
    )
    return re.sub(r"\b(bias|cvs|hills|colvar|temperature|unit)=", r"--\1", text)


def _cvs_argument(names: str | None, low: str | None, high: str | None) -> Any:
    """Return the argument ``cvs`` of `load_plumed`, from the text of --cvs, --min and --max."""
    if low is None and high is None:
        return names
    if names is None or low is None or high is None:
        raise SettingError("--min and --max go together, and need --cvs to name what they bound.")
    cvs = listed(names)
    bounds = zip(cvs, per_cv("--min", low, cvs), per_cv("--max", high, cvs), strict=True)
    return {name: (bound_value(name, a), bound_value(name, b)) for name, a, b in bounds}


def _paths(options: Sequence[str]) -> list[Path]:
    """Return the paths from a repeated option. Each value may list several, with commas."""
    return [Path(name) for option in options for name in option.split(",") if name]


def analyze_files(
    *,
    files: Sequence[Path],
    hills: Sequence[str],
    colvar: Sequence[str],
    input_file: str | None,
    kT: float | None,
    temperature: float | None,
    unit: str | None,
    cvs: str | None,
    low: str | None,
    high: str | None,
    bias: str | None,
    transient: float | None,
    fes: Sequence[Path],
    between: tuple[str, str] | None,
    tolerance: float | None,
    output: Path,
) -> Iterator[str]:
    """Analyse the files, and yield each paragraph to print as soon as it is ready.

    The arguments are the command's options. `low` and `high` are --min and --max. Each of the
    `files` is recognised as a list of Gaussians, a COLVAR file or an input by its content.
    """
    paths = {"hills": _paths(hills), "colvar": _paths(colvar), "input_file": []}
    if input_file not in (None, "none"):
        paths["input_file"].append(Path(str(input_file)))
    if kT is not None and temperature is not None:
        raise SettingError("Give --temperature or --kt, not both.")
    if transient is not None and not 0 <= transient < 1:
        raise SettingError(f"--transient {transient:g} must be a fraction below 1, such as 0.2.")
    for path in files:
        paths[role_of(path)].append(path)
    if len(paths["input_file"]) > 1:
        raise SettingError(f"Give one input, not {' and '.join(map(str, paths['input_file']))}.")
    for path in (output, *fes):
        if path.resolve() in [given.resolve() for some in paths.values() for given in some]:
            raise SettingError(f"Writing {path} would replace one of the run's files. Rename it.")
    bias_argument: Any = [] if bias == "none" else bias
    try:
        run = load_plumed(
            paths["hills"],
            paths["colvar"],
            input_file=False if input_file == "none" else next(iter(paths["input_file"]), None),
            kT=kT,
            temperature=temperature,
            cvs=_cvs_argument(cvs, low, high),
            bias=bias_argument,
            unit=unit,
        )
    except MetashusError as error:
        raise type(error)(with_flags(str(error))) from None
    run = run if transient is None else run.with_transient(transient)
    yield with_flags("\n".join(["How the files were read:", *(f"- {a}" for a in run.assumptions)]))
    yield "\n" + with_flags(str(run.verdict(between=between, tolerance=tolerance)))
    if landmarks := findings_on(run).landmarks:
        for header, lines in (states.basin_table(landmarks), states.barrier_table(landmarks)):
            if lines:
                yield "\n" + table(header, lines)
    if found := findings_on(run).states:
        yield "\n" + states.states_as_text(found)
    yield f"\nWrote {run.report(output)}"
    for path in fes:
        yield save_free_energy(run, path)


@click.command()
@click.argument("files", nargs=-1, type=PATH)
@click.option("--hills", multiple=True, help="HILLS, KERNELS or STATE files, separated by commas.")
@click.option("--colvar", multiple=True, help="COLVAR files, one for each walker.")
@click.option(
    "--input",
    "input_file",
    help="The run's plumed.dat or Colvars input, or 'none'.  [default: one beside the files]",
)
@click.option("--kt", "--kT", "kT", type=float, help="The thermal energy, in the files' unit.")
@click.option("--temperature", type=float, help="In kelvin, for files in kJ/mol or --unit.")
@click.option("--unit", help="The files' unit of energy: kJ/mol, kcal/mol or eV.")
@click.option(
    "--cvs", "--cv", "cvs", help="The columns to take as CVs.  [default: the biased ones]"
)
@click.option("--min", "low", help="The lower bounds, one for each of --cvs.")
@click.option("--max", "high", help="The upper bounds.")
@click.option("--bias", help="The bias columns to remove.  [default: the method's, and walls]")
@click.option(
    "--transient", type=float, help="The fraction to discard.  [default: the filling phase]"
)
@question_options
@fes_option
@output_option("The report.", default="report.html")
def analyze(**options: Any) -> None:
    """Analyse a run of PLUMED or Colvars: error bars, basins, barriers and a verdict.

    FILES are any of the run's files. The kind of each is recognised from its header.
    """
    for text in analyze_files(**options):
        click.echo(text)
