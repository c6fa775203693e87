"""`Config`: reads a TOML configuration file for the commands ``run``, ``compare`` and ``rate``.

The keys of the file are the arguments of the Python interface. This file checks the top level, and
assembles a simulation from the objects that `parts.Builder` makes of each table.
"""

import contextlib
import copy
import json
import re
import tomllib
from pathlib import Path
from typing import Any

from metashus.base import checks, units
from metashus.base.errors import MetashusError, SettingError, warn
from metashus.base.text import read_text
from metashus.base.wall_time import wall_seconds
from metashus.config.executors import check_executor_name
from metashus.config.parts import (
    COMMON_KEYS,
    MODEL_KEYS,
    OUTPUT_KEYS,
    TOP_LEVEL_KEYS,
    Builder,
    as_list,
    check_keys,
    engine_name,
    errors_in,
    which_key,
)
from metashus.config.stored import load
from metashus.drivers.driver import Driver, engine_of
from metashus.drivers.output import DEVICE_KEYS, PlannedOutput
from metashus.drivers.settings import Table, digest
from metashus.drivers.simulation import Simulation
from metashus.drivers.variations import match_first_deposits, sweep
from metashus.estimators.question import Question
from metashus.estimators.stopping import NO_LIMIT
from metashus.methods import Static, Unbiased

#: A configuration is a short text, so a larger file was probably named by mistake.
MAX_BYTES = 1_000_000
_TABLES = ("potential", "molecule", "cv", "method", "integrator", "compare", "rate")
_KEYS = (*TOP_LEVEL_KEYS, *_TABLES, "restraint", "restraints", "monitor")
#: The keys of [compare] that are passed on unchanged to `metashus.compare`.
_COMPARE_ARGUMENTS = ("replicas", "until", "max_steps", "cutoff", "estimator", "barrier", "time")


def _parse(path: Path) -> Table:
    """Return the content of a TOML file. A syntax error is reported with its line and a hint."""
    # Text that is copied from a paper or a web page may hold no-break spaces and Unicode minuses.
    text = read_text(path, MAX_BYTES).replace("\u00a0", " ").replace("\u2212", "-")
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:  # A number may also have too many digits.
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip()[:100] if found else ""
        hint = "Write text in straight quotes, and numbers as 0.5 or 2e6"
        if "\\" in line:
            hint = "Write a path with / or in 'single quotes'"
        raise SettingError(f"{path} is not valid TOML: {error}: {line!r}. {hint}.") from None
    if "\ufffd" in repr(table):
        raise SettingError(f"{path} holds text in a legacy code page. Save it as UTF-8.")
    return table


class Config:
    """A configuration file. Paths in it are relative to the file's folder.

    Attributes
    ----------
    until_converged, wall_time
        As in `Simulation.run`.
    executor
        Where replicas or a molecule's walkers run. `executor_of` describes the values.
    has_molecule, on_openmm
        Whether the file has a [molecule], and whether that runs on OpenMM.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._builder = path, Builder(path.parent)
        self._table = check_keys(str(path), _parse(path), _KEYS)
        for key in ("cv", "method", "integrator"):
            if key not in self._table:
                raise SettingError(
                    f"{path} needs {key!r}. 'metashus init' writes a file to start from."
                )
        with errors_in(str(path)):
            self._check_job()
            self.has_molecule = which_key(self._table, ("potential", "molecule")) == "molecule"
            self.on_openmm = self.has_molecule and engine_name(self._table["molecule"]) == "openmm"
            self.executor = self._table.get("executor")
            check_executor_name(self.executor)
        known = [*_COMPARE_ARGUMENTS, "sweep", "method", "match_first_deposit", "reference"]
        self._compare = check_keys("[compare]", self._table.get("compare", {}), known)

    def _check_job(self) -> None:
        """Check the length and the limits of the run, as far as that needs no simulation."""
        given = self._table.get("until_converged", False)
        self.until_converged = True if given == {} else given  # An empty table asks too.
        self.wall_time = self._table.get("wall_time")
        Question.of_option(self.until_converged)
        if self.wall_time is not None:
            wall_seconds("wall_time", self.wall_time)
        if "steps" in self._table and not units.is_quantity(self._table["steps"]):
            self._table["steps"] = checks.count("steps", self._table["steps"])

    @property
    def steps(self) -> int | str:
        """The length of a run: a number of steps, or a time."""
        if "steps" not in self._table:
            raise SettingError(
                f"{self._path} needs 'steps', such as steps = 1e6 or steps = '10 ns'. Only a run "
                "with until_converged may leave it out."
            )
        return self._table["steps"]

    def output(self, folder: Path, steps: str | None, until_converged: Any) -> PlannedOutput:
        """Return the ``output`` of a run in `folder`. `steps`, if given, overrides the file."""
        is_open = until_converged and "steps" not in self._table
        length = steps or (NO_LIMIT if is_open else self.steps)
        return PlannedOutput(folder, length, until_converged, self._molecule_inputs())

    def _molecule_inputs(self) -> Table:
        """Return the table [molecule], and the digest of each file that gives its start."""
        table = self._table.get("molecule")
        if not isinstance(table, dict):
            return {}
        inputs: Table = {"molecule": {key: table[key] for key in table if key not in DEVICE_KEYS}}
        for key in table.keys() & {"pdb", "coordinates", "state"}:
            # A file that cannot be read gets its error when the molecule is built.
            with contextlib.suppress(OSError, MetashusError):
                data = self._builder.path(key, table[key]).read_bytes()
                inputs[f"the digest of {table[key]}"] = digest(data)
        return json.loads(json.dumps(inputs, default=str))  # TOML also has dates.

    def _methods(self) -> list[tuple[Any, Any]]:
        """Return (name or None, method) for each table of [method] and then of [compare]."""
        found = []
        for table in as_list(self._table["method"]) + as_list(self._compare.get("method", [])):
            settings = copy.copy(table)
            name = settings.pop("name", None) if isinstance(settings, dict) else None
            found.append((name, self._builder.method(settings)))
        if not found:
            raise SettingError(f"{self._path} names no method.")
        return found

    def simulation(self, **output: Any) -> Driver:
        """Return the simulation with the first method. `output` holds further arguments for it."""
        table, builder = self._table, self._builder
        method = self._methods()[0][1]
        common = {key: table[key] for key in COMMON_KEYS if key in table} | output
        common["initial_bias"] = builder.bias("initial_bias", table.get("initial_bias"))
        restraints = as_list(table.get("restraint", [])) + as_list(table.get("restraints", []))
        common["restraints"] = [builder.restraint(each) for each in restraints]
        common["monitor"] = builder.monitor(table.get("monitor", {}))
        if "output" in output:
            common |= {key: table.get(key) for key in OUTPUT_KEYS}
        elif unused := [key for key in ("wall_time", "until_converged") if getattr(self, key)]:
            warn(f"Only 'metashus run' uses {' and '.join(unused)}. It has no effect here.")
        if self.has_molecule:
            from metashus.config.molecule import simulation_from_tables

            return simulation_from_tables(table, builder, method, common)
        potential, cvs = builder.potential(table["potential"]), builder.cvs(table["cv"])
        integrator = builder.integrator(table["integrator"])
        model_settings = {key: table[key] for key in MODEL_KEYS if key in table}
        return Simulation(potential, cvs, method, integrator, **model_settings, **common)

    def rate(self, seed: int | None, **given: Any) -> dict[str, Any]:
        """Return the arguments for `metashus.rate`. Those `given` override the table [rate].

        `seed` is used if the file has no seed.
        """
        known = ("until", "replicas", "max_steps")
        table = check_keys("[rate]", self._table.get("rate", {}), known)
        arguments = {"replicas": 100} | table | given
        if "max_steps" not in arguments:
            arguments["max_steps"] = self.steps
        if "until" not in arguments:
            raise SettingError(f"{self._path} needs a [rate] with the exit, as in until = 'x > 1'.")
        return {"sim": self.simulation(seed=self._table.get("seed", seed))} | arguments

    def _sweep(self, topology: Any) -> dict[str, Any]:
        """Return the keywords for `sweep`. A list of tables becomes a list of whole parts."""
        values, builder = self._compare["sweep"], self._builder
        checks.instance("sweep", values, dict, "{ alpha = [1.0, 0.8] }")
        makers: dict[str, Any] = {"method": builder.method}
        makers["cvs"] = lambda tables: builder.cvs(tables, topology)
        if not self.has_molecule:
            makers |= {"potential": builder.potential, "integrator": builder.integrator}
        return values | {
            key: [make(table) for table in values[key]]
            for key, make in makers.items()
            if isinstance(values.get(key), list)
        }

    def comparison(self, seed: int | None = None) -> dict[str, Any]:
        """Return the arguments for `metashus.compare`.

        With one method and no sweep, a single simulation is passed. `compare` then chooses the
        other methods itself. `seed` is used if the file has no seed.
        """
        first, options = self.simulation(seed=self._table.get("seed", seed)), self._compare
        chosen = {key: options[key] for key in _COMPARE_ARGUMENTS if key in options}
        if "reference" in options:  # Reweighting is exact in a long run, for every method.
            stored = load(self._builder.path("reference", options["reference"]), frames=False)
            chosen["reference"] = stored.free_energy("reweight")
        if "time" not in chosen:
            chosen["steps"] = self.steps
        if len(self._methods()) == 1 and "sweep" not in options:
            return {"sims": first} | chosen
        sims: dict[str, Driver] = {}
        for k, (name, method) in enumerate(self._methods()):
            # The bias of these two methods is fixed, so they take no initial bias.
            fixed = {"initial_bias": None} if isinstance(method, Static | Unbiased) else {}
            sim = first.replace(method=method, **fixed)
            settings = engine_of(sim).description.settings["method"]
            alpha = settings.get("alpha", 1)
            suffix = f" alpha={alpha:g}" if alpha != 1 else ""
            label = str(name or settings["kind"] + suffix)
            if k == 0 and "sweep" in options:
                values = self._sweep(engine_of(first).space.topology)
                prefix = "" if isinstance(values.get("method"), list) else f"{label}, "
                sims |= {prefix + key: s for key, s in sweep(sim, **values).items()}
            else:
                sims[f"{label} ({k + 1})" if label in sims else label] = sim
        if checks.flag("match_first_deposit", options.get("match_first_deposit", False)):
            sims = match_first_deposits(sims)
        return {"sims": sims} | chosen
