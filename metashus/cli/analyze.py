"""What ``metashus analyze`` reads, prints and writes."""

import ast
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from metashus.base.errors import MetashusError, SettingError
from metashus.files.plumed.sum_hills import listed, per_cv
from metashus.files.plumed.tables import bound_value
from metashus.importers.files import lists_kernels
from metashus.pictures import states
from metashus.results.loaded import load_plumed
from metashus.results.run import findings_on


def with_flags(text: str) -> str:
    """Return a message with the command's options in place of Python's arguments."""

    def bias(match: re.Match[str]) -> str:
        return "--bias " + (",".join(ast.literal_eval(match[1])) or "none")

    text = re.sub(r"\bbias=(\[(?:'[^'\\]*'(?:, )?)*\])", bias, text)
    text = re.sub(r"\bkT=(?=\d)", "--kt ", text)
    text = text.replace("cvs={name: (low, high)}", "--cvs, --min and --max")
    return re.sub(r"\b(bias|cvs|hills|colvar|temperature|unit)=", r"--\1", text)


def _cvs(names: str | None, low: str | None, high: str | None) -> Any:
    if low is None and high is None:
        return names
    if names is None or low is None or high is None:
        raise SettingError("--min and --max go together, and need --cvs to name what they bound.")
    cvs = listed(names)
    ends = zip(per_cv("--min", low, cvs), per_cv("--max", high, cvs), strict=True)
    return {
        n: tuple(bound_value(n, end) for end in pair) for n, pair in zip(cvs, ends, strict=True)
    }


def _paths(options: Sequence[str]) -> list[Path]:
    return [Path(name) for option in options for name in option.split(",") if name]


def analyze_files(
    *,
    files: Sequence[Path],
    hills: Sequence[str],
    colvar: Sequence[str],
    kT: float | None,
    temperature: float | None,
    unit: str | None,
    cvs: str | None,
    low: str | None,
    high: str | None,
    bias: str | None,
    transient: float | None,
    fes: Path | None,
    output: Path,
) -> Iterator[str]:
    """Yield the paragraphs to print, while the run is read and its report is written."""
    kernels, rows = _paths(hills), _paths(colvar)
    if (kT is None) == (temperature is None):
        raise SettingError(
            "PLUMED's files do not record the temperature. Give one of --temperature, in kelvin "
            "for files in kJ/mol or --unit, and --kt, in the files' unit of energy."
        )
    if transient is not None and not 0 <= transient < 1:
        raise SettingError(f"--transient {transient:g} must be a share of the run, such as 0.2.")
    for path in files:
        (kernels if lists_kernels(path) else rows).append(path)
    for path in filter(None, (output, fes)):
        if path.resolve() in [given.resolve() for given in kernels + rows]:
            raise SettingError(f"Writing {path} would replace one of the run's files. Rename it.")
    asked: Any = [] if bias == "none" else bias
    try:
        run = load_plumed(
            kernels,
            rows,
            kT=kT,
            temperature=temperature,
            cvs=_cvs(cvs, low, high),
            bias=asked,
            unit=unit,
        )
    except MetashusError as error:
        raise type(error)(with_flags(str(error))) from None
    run = run if transient is None else run.with_transient(transient)
    yield with_flags("\n".join(["How the files were read:", *(f"- {a}" for a in run.assumptions)]))
    yield "\n" + with_flags(str(run.verdict()))
    if marks := findings_on(run).landmarks:
        for header, table in (states.basin_table(marks), states.barrier_table(marks)):
            if table:
                yield "\n" + states.as_text(header, table)
    yield f"\nWrote {run.report(output)}"
    if fes:
        run.free_energy().save(fes)
        yield f"Wrote {fes}"
