"""Turns the keywords of the action, and what PLUMED knows, into the settings of a run.

The keywords are in PLUMED's units, which UNITS may have changed. A run has its energies in kJ/mol
and its times in ps, unless the units are natural. The CVs always stay as PLUMED gives them.
"""

import dataclasses
import functools
import math
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from metashus.base import checks, units
from metashus.base.errors import SettingError, warn
from metashus.base.grid import MAX_AXES, Grid
from metashus.base.thermostat import Thermostat
from metashus.bias.given import bias_on
from metashus.config.given_bias import read_bias
from metashus.cv.variable import CV
from metashus.drivers.external_engine import engine_of_names
from metashus.files.store import MANIFEST
from metashus.methods import METHODS, Method, Parallel
from metashus.plugin.axes import Value, cvs_of
from metashus.plugin.keywords import Keywords, refuse_unread
from metashus.plugin.messages import Request
from metashus.results import as_bias  # noqa: F401 (It lets `bias_on` take files.)

#: The default steps between frames. It divides the usual intervals of an engine's trajectory.
_STRIDE = "100"
#: With fewer steps between deposits, asking the helper takes a small system most of its time.
_SLOW_PACE = 10


def _rounded(number: float) -> float:
    """Remove the error of an engine that holds its settings in single precision."""
    short = float(f"{number:.6g}")
    return short if math.isclose(short, number, rel_tol=2e-7) else number


@dataclass(frozen=True)
class _InOtherUnits:
    """A bias whose energies are in a `unit` of this size."""

    source: Any
    unit: float


@bias_on.register
def _converted(given: _InOtherUnits, grid: Grid, share: float = 1.0) -> np.ndarray:
    return given.unit * bias_on(given.source, grid, share)


def _given_bias(text: str, energy_unit: float) -> Any:
    """Return the bias in a run's folder, a HILLS file, a grid file or a formula."""
    source: Any = text
    if os.path.isdir(text):
        return read_bias({"run": text}, lambda _, name: Path(name))
    if os.path.exists(text):
        with open(text, "rb") as file:
            form = "hills" if b" sigma_" in file.readline() else "grid"
        source = read_bias({form: text}, lambda _, name: Path(name))
        # A file that states its unit, or that lies in a run's folder, is not in PLUMED's units.
        if getattr(source, "energy_unit", "") or Path(text).resolve().with_name(MANIFEST).exists():
            return source
    elif re.fullmatch(r"[\w/.-]*(HILLS[\w.-]*|\.[A-Za-z]{3,})", text):
        raise SettingError(f"The bias {text} is not a file or a folder. Check its path.")
    return source if energy_unit == 1 else _InOtherUnits(source, energy_unit)


class Settings:
    """All that the request ``open`` says. Making it refuses whatever cannot be used.

    Attributes
    ----------
    units, energy_unit
        PLUMED's units of energy, length and time in ours, and the first of those.
    make_engine
        A function that returns a new `ExternalEngine`.
    folder, options
        The run's folder, and the further arguments of `ExternalRun`.
    frame_interval
        The steps between frames or rows of COLVAR, whichever come more often.
    hills_link
        The name that FILE gives, or None.
    is_restart
        Whether the engine or the input has asked for a restart.
    """

    def __init__(self, request: Request) -> None:
        for (complaint,) in request.all("unread"):
            refuse_unread(complaint)
        if vectors := request.all("vector"):
            raise SettingError(
                f"{vectors[0][0]} is a vector or a matrix, and only single numbers can be "
                "biased or recorded. Reduce it first, as with SUM, MEAN or SELECT_COMPONENTS."
            )
        if request.one("stride") != "1":
            raise SettingError(
                "STRIDE is not supported, since the bias acts at every step. For the steps between "
                "frames, give OUTPUT_STRIDE."
            )
        self._keywords = keywords = Keywords(request.all("keyword"))
        self._is_natural = request.one("natural") == "1"
        sizes = [1.0] * 3 if self._is_natural else [float(s) for s in request.all("units")[0]]
        self.energy_unit, _, self._time_unit = self.units = sizes
        self._thermostat = self._temperature(float(request.one("kT")))
        self._dt = _rounded(float(request.one("dt")) * self._time_unit)
        self.is_restart = request.one("restart") == "1"
        self.folder = Path(f"{keywords.take('output', 'run')}{request.one('suffix')}")
        self.hills_link = (name := keywords.take("file")) and Path(name + request.one("suffix"))
        if self.hills_link and sizes[0::2] != [1, 1]:
            warn(f"{self.hills_link} is written in kJ/mol and ps, whatever UNITS says.")
        names = ("checkpoint_seconds", "colvar_stride", "fes_unit")
        self.options = {name: keywords.take(name) for name in names if name in keywords}

        arguments, monitors = (
            [Value.of(*w) for w in request.all(k)] for k in ("argument", "monitor")
        )
        has_height = any(name in keywords for name in ("height", "tau", "rate"))
        kind = keywords.take("method", "well-tempered" if has_height else "auto")
        kind = checks.choice("METHOD", kind, METHODS)
        if len(arguments) > MAX_AXES and "parallel" not in keywords and kind != "auto":
            raise SettingError(
                f"ARG has {len(arguments)} values, and one table takes at most {MAX_AXES}. Add the "
                "flag PARALLEL, which gives each a table of its own."
            )
        stride = checks.count("OUTPUT_STRIDE", keywords.take("output_stride", _STRIDE))
        of_colvar = checks.count("COLVAR_STRIDE", self.options.get("colvar_stride", stride))
        self.frame_interval = min(stride, of_colvar)
        initial_bias = keywords.take("initial_bias")
        self.make_engine = functools.partial(
            engine_of_names,
            cvs_of(keywords, arguments, self.energy_unit),
            self._method(kind),
            self._thermostat,
            self._dt,
            forces=False if keywords.take_flag("stepwise") else None,
            stride=stride,
            initial_bias=initial_bias and _given_bias(initial_bias, self.energy_unit),
            monitor=[CV(m.name, m.domain, periodic=True) if m.domain else m.name for m in monitors],
            program="PLUMED",
        )
        keywords.take_flag("calc_rct")  # c(t) is always computed.
        keywords.refuse_rest(kind)

    def _temperature(self, engines_kT: float) -> Thermostat:
        """Return the temperature that TEMP and the engine give. The engine's kT may be 0."""
        boltzmann = 1.0 if self._is_natural else units.BOLTZMANN / self.energy_unit
        of_engine = float(f"{engines_kT / boltzmann:.6g}")
        text = self._keywords.take("temp")
        if text is None and not of_engine:
            raise SettingError("The engine passes no temperature to PLUMED. Give it as TEMP.")
        temperature = of_engine if text is None else checks.positive("TEMP", text)
        if of_engine and not math.isclose(temperature, of_engine, rel_tol=1e-3):
            raise SettingError(
                f"TEMP={text} disagrees with the engine's temperature, {of_engine:g}. Correct one "
                "of them, or leave TEMP out."
            )
        return Thermostat.given(**{"kT" if self._is_natural else "temperature": temperature})

    def _argument(self, name: str) -> Any:
        """Take the keyword of a method's argument, and return the value for that argument."""
        text, energy = self._keywords.take(name) or "", self.energy_unit
        sizes = {"height": energy, "barrier": energy, "rate": energy / self._time_unit}
        if name in sizes:
            return checks.positive(name.upper(), text) * sizes[name]
        if name == "bias":
            return _given_bias(text, energy)
        if name == "explore":
            return True
        try:
            numbers = [checks.number(name, item, infinite=True) for item in text.split(",")]
        except SettingError:
            return text
        return numbers if len(numbers) > 1 else numbers[0]

    def _method(self, kind: str) -> Method:
        keywords, make = self._keywords, METHODS[kind]
        fields = dataclasses.fields(make)  # type: ignore[arg-type]
        given = {
            f.name: self._argument(f.name.lower()) for f in fields if f.name.lower() in keywords
        }
        for f in fields:
            if f.default is dataclasses.MISSING and f.name not in given:
                raise SettingError(f"METHOD={kind} needs {f.name.upper()}. Give it.")
        if kind == "well-tempered":
            self._complete_as_metad(given)
        method = make(**given)
        if getattr(method, "pace", _SLOW_PACE) < _SLOW_PACE:
            warn(f"A deposit every {method.pace} steps slows the engine down. Give a larger PACE.")  # type: ignore[attr-defined]
        return Parallel(method) if keywords.take_flag("parallel") else method

    def _complete_as_metad(self, given: dict[str, Any]) -> None:
        """Add what METAD means by a missing BIASFACTOR, and by TAU."""
        if "delta_T" not in given:
            given.setdefault("bias_factor", math.inf)
        if (tau := self._keywords.take("tau")) is None:
            return
        factor = checks.number("BIASFACTOR", given.get("bias_factor", math.inf), infinite=True)
        if "height" in given or math.isinf(factor):
            raise SettingError("TAU stands for HEIGHT, and needs BIASFACTOR. Give those two.")
        interval = self._dt * checks.count("PACE", given.get("pace", 1))
        tau_in_ours = checks.positive("TAU", tau) * self._time_unit
        given["height"] = self._thermostat.kT * (factor - 1) * interval / tau_in_ours
