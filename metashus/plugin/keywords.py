"""The keywords of METASHUS, and the messages for those that it does not take.

A method's keywords are the names of its arguments in capitals. The action registers all of them
with PLUMED, and hands their texts over unread.
"""

import dataclasses
import re
from typing import NoReturn

from metashus.base.errors import SettingError, suggestion
from metashus.base.parallel_grid import MAX_CVS
from metashus.methods import METHODS

#: The keywords that are not an argument of the same name, with the arguments that they give.
ALIASES = {"BIASFACTOR": "bias_factor", "GRID_RFILE": "initial_bias", "BINS": "grid_bin"}
_OF_RUN = "method temp tau initial_bias file output output_stride colvar_stride checkpoint_seconds"
_OF_AXES = "sigma grid_min grid_max grid_bin grid_spacing wall edges values"
_NUMBERED = [f"{name}{k}" for name in ("edges", "values") for k in range(1, MAX_CVS + 1)]
#: The arguments of all methods.
_OF_METHODS = sorted({f.name for kind in METHODS.values() for f in dataclasses.fields(kind)})  # type: ignore[arg-type]
FLAGS = ("CALC_RCT", "EXPLORE", "PARALLEL", "STEPWISE")
_NAMES = [*f"{_OF_RUN} fes_unit {_OF_AXES}".split(), *_NUMBERED, *_OF_METHODS]
KEYWORDS = tuple(sorted({*map(str.upper, _NAMES), *ALIASES} - {*FLAGS}))

#: Patterns for the keywords of METAD, OPES_METAD and PBMETAD that are refused, with what to do.
_REFUSED = {
    "WALKERS_.*|FLYING_GAUSSIAN": "Walkers in several engines cannot share this bias. Without "
    "that keyword, each replica gets a bias and a folder of its own.",
    "GRID_WFILES?|GRID_WSTRIDE|STORE_GRIDS|STATE_.*|STORE_STATES|FMT": "The folder OUTPUT holds "
    "the bias and its checkpoints. Leave it out.",
    "GRID_SPARSE|GRID_NOSPLINE|NLIST.*|RCT_USTRIDE": "The bias is always on a full grid, which is "
    "interpolated, and c(t) is updated at every deposit. Leave it out.",
    "ADAPTIVE.*|SIGMA_MAX|FIXED_SIGMA": "The widths follow from SIGMA alone. Leave it out.",
    "INTERVAL.*": "Hills are mirrored at GRID_MIN and GRID_MAX, and the bias is flat beyond them. "
    "Give the interval by those.",
    "UPDATE_(FROM|UNTIL)": "To sample under a fixed bias, start a second run with METHOD=static "
    "and BIAS= the folder of the first.",
    "OVERWRITE": "An earlier run is never written over. Delete it, or give another OUTPUT.",
    "RESUME": "A run goes on when the engine restarts, or if the input has RESTART.",
    "KT|BETA|TEMPERATURE": "Give TEMP. In natural units, that is kT.",
    "BOUNDS|PERIODIC": "Give GRID_MIN and GRID_MAX. Periods come from PLUMED.",
    "ACCELERATION.*|CALC_.*|TRANSITIONWELL.*|TT.*|TARGET|DAMPFACTOR|FA_.*|FREQUENCY_ADAPTIVE|"
    "EPSILON|KERNEL_CUTOFF|COMPRESSION_THRESHOLD|RECURSIVE_MERGE_OFF|NO_ZED|EXCLUDED_REGION|"
    "EXTRA_BIAS|SELECTOR.*": "Leave it out, or keep PLUMED's own action for this run.",
}
#: The keywords for the names in messages that were written for Python.
_IN_MESSAGES = {name: name.upper() for name in _NAMES} | {
    "bias_factor": "BIASFACTOR",
    "bins": "GRID_BIN",
    "bounds": "GRID_MIN,GRID_MAX",
    "stride": "OUTPUT_STRIDE",
    "temperature": "TEMP",
}


def _fault_of(key: str) -> str:
    """Return why the action did not take a keyword, and what to do."""
    for pattern, advice in _REFUSED.items():
        if re.fullmatch(pattern, key):
            return f"{key} is not supported. {advice}"
    if key in FLAGS:
        return f"{key} is a flag. Give it once, and without a value."
    if key in (*KEYWORDS, "ARG", "MONITOR"):
        return f"Give {key} once, as {key}=value with no space around the sign."
    return f"{key} is not a keyword. {suggestion(key, [*KEYWORDS, *FLAGS, 'MONITOR'])}"


def refuse_unread(complaint: str) -> NoReturn:
    """Raise one error for all the words that are left, which PLUMED's `complaint` ends with."""
    first, *others = complaint.rpartition("input line :")[2].split()
    # A later word that does not begin with a capital letter is the value of the one before it.
    words = [first, *(word for word in others if word[0].isupper())]
    keys = dict.fromkeys(word.partition("=")[0].rstrip(",").upper() for word in words)
    raise SettingError("\n".join(map(_fault_of, keys)))


def in_plumed_words(message: str) -> str:
    """Return a message in which ``bins=`` has become ``GRID_BIN=``, and so on."""
    return re.sub(r"\b(\w+)=", lambda found: _IN_MESSAGES.get(found[1], found[1]) + "=", message)


class Keywords:
    """The keywords of one action, by their names in lower case. A flag has an empty text.

    Each is taken once, so that those which nothing has used can be refused at the end.
    """

    def __init__(self, given: list[list[str]]) -> None:
        self._left: dict[str, tuple[str, str]] = {}
        for key, text in given:
            name = ALIASES.get(key, key.lower())
            if name in self._left:
                raise SettingError(f"{self._left[name][0]} and {key} mean the same. Give one.")
            self._left[name] = key, text

    def __contains__(self, name: str) -> bool:
        return name in self._left

    def take(self, name: str, default: str | None = None) -> str | None:
        """Return the text of a keyword, or `default` if it was not given."""
        return self._left.pop(name)[1] if name in self._left else default

    def take_flag(self, name: str) -> bool:
        """Tell whether a flag was given."""
        return self.take(name) is not None

    def take_list(self, name: str) -> list[str] | None:
        """Return the items of a list, which commas or spaces separate."""
        text = self.take(name)
        return None if text is None else text.replace(",", " ").split()

    def refuse_rest(self, method: str) -> None:
        """Raise an error if a keyword is left."""
        if keys := [key for key, _ in self._left.values()]:
            raise SettingError(
                f"METHOD={method} on these arguments has no use for {' and '.join(keys)}. Leave "
                "that out, or choose another METHOD."
            )
