"""The kinds of bias that PLUMED and Colvars can apply, and what an input file states about a run.

The kind of a bias decides how it is undone, or why it cannot be. `plumed_input` and `colvars_input`
read the kinds from an input file, and `identification` settles them with the columns and the data.
To support a further kind, remove it from `REFUSED`, and give it a reader in `files.read_run`.
"""

import fnmatch
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import Path


class Kind(Enum):
    """What a bias does over time."""

    HILLS = auto()  # It keeps growing, so its weights need the offset c(t).
    QUASI_STATIC = auto()  # It soon stops changing, as in OPES and VES.
    EXPANDED = auto()  # It is quasi-static, and mixes ensembles, such as several temperatures.
    FIXED = auto()
    WALL = auto()
    UNKNOWN = auto()
    PARALLEL = auto()
    WINDOWS = auto()
    MOVING = auto()
    FORCE = auto()
    EXTENDED = auto()
    FITTED = auto()

    @property
    def adapts(self) -> bool:
        """Whether the bias changes during the run in a way that weights can undo."""
        return self in (Kind.HILLS, Kind.QUASI_STATIC, Kind.EXPANDED)


#: The kinds that cannot be analysed, or not from some files: what each is, and what to do instead.
REFUSED = {
    Kind.PARALLEL: "that of PBMETAD, or parallel-bias metadynamics, which is known only from the "
    "HILLS files of all its CVs together. Give them all",
    Kind.WINDOWS: "different in each file, as in the windows of umbrella sampling. Windows cannot "
    "be pooled like walkers. Combine them with WHAM or MBAR",
    Kind.MOVING: "a moving restraint (steered or ratchet dynamics). Such a run is not in "
    "equilibrium, so no weights can undo its bias. Use an estimator that is based on the work",
    Kind.FORCE: "an adaptive biasing force (ABF), which has no energy to weigh the rows by. Use "
    "the free energy that the method itself wrote",
    Kind.EXTENDED: "the spring of an extended Lagrangian, whose biases act on fictitious "
    "variables and not on the CVs. Use an estimator that is made for that, such as CZAR",
    Kind.FITTED: "fitted during the run to match reference data or other replicas, so no weights "
    "can undo it. Use that method's own tools",
}
#: With no input, a run of PBMETAD looks like one of METAD whose files are incomplete.
IF_PARALLEL = f"If the run had hills on other CVs too, its bias may be {REFUSED[Kind.PARALLEL]}."


@dataclass(frozen=True)
class ImportedBias:
    """One bias of a run.

    Attributes
    ----------
    action, cvs, options
        The bias's name in the input's language, the patterns of its CVs, and its other keywords,
        in capitals. They are empty if no input states them.
    column
        The column that holds its energy, or None if that was not printed.
    """

    label: str
    kind: Kind
    action: str = ""
    cvs: tuple[str, ...] = ()
    options: Mapping[str, str] = field(default_factory=dict)
    column: str | None = None

    def __str__(self) -> str:
        name = self.column or self.label
        return f"{name} ({self.action})" if name and self.action else name or self.action

    def numbers(self, keyword: str) -> list[float]:
        """Return the numbers of a keyword, or [] if it is absent."""
        return numbers_in(self.options.get(keyword, ""))


@dataclass(frozen=True)
class RunInput:
    """What a PLUMED or Colvars input file states.

    Attributes
    ----------
    paths
        The file, and then those that it includes.
    printed
        For each table that the run writes: its file's name, and the patterns of its columns.
    actions
        The name of the action that has each label.
    temperatures
        Each temperature that is stated. Several mean that the replicas differ.
    energy
        The unit of energy in kJ/mol, or None if it is not stated.
    is_natural
        Whether Boltzmann's constant is 1.
    domains
        The bounds of each periodic CV, for Colvars, whose other files do not give them.
    """

    paths: tuple[Path, ...]
    biases: tuple[ImportedBias, ...]
    printed: Mapping[str, Sequence[str]]
    actions: Mapping[str, str] = field(default_factory=dict)
    temperatures: frozenset[float] = frozenset()
    energy: float | None = None
    is_natural: bool = False
    time_unit: str = ""
    domains: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def __str__(self) -> str:
        return str(self.paths[0])


def numbers_in(text: str) -> list[float]:
    """Return the numbers in a keyword's value, or [] if it holds anything else."""
    try:
        return [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        return []


def matching(patterns: Sequence[str], names: Sequence[str]) -> list[str]:
    """Return the `names` that PLUMED's ARG selects with these names, wildcards or (expressions)."""

    def selects(pattern: str, name: str) -> bool:
        if not pattern.startswith("("):
            # The elements of a vector `d` are printed as d.1, d.2 and so on.
            return fnmatch.fnmatchcase(name, pattern) or name.rpartition(".")[0] == pattern
        try:
            return bool(re.fullmatch(pattern, name))
        except re.error:
            return False

    return [name for name in names if any(selects(pattern, name) for pattern in patterns)]
