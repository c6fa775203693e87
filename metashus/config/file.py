"""Configuration files, whose keys are the Python arguments."""

import re
import tomllib
from pathlib import Path
from typing import Any

from metashus.base import checks
from metashus.base.errors import SettingError
from metashus.base.text import read_text
from metashus.config.executors import check_words
from metashus.config.parts import (
    OF_FOLDER,
    OF_MODEL,
    SHARED,
    TOP_LEVEL,
    Builder,
    as_list,
    check_keys,
    inside,
)
from metashus.drivers.driver import Driver, engine_of
from metashus.drivers.settings import Table
from metashus.drivers.simulation import Simulation
from metashus.drivers.variations import match_first_deposits, sweep
from metashus.methods import Static, Unbiased

MAX_BYTES = 1_000_000
_TABLES = ("potential", "molecule", "cv", "method", "integrator", "compare", "rate")
_OF_COMPARE = ("replicas", "until", "max_steps", "cutoff", "estimator", "barrier")
_OPTIONAL = ("restraint", "restraints", "monitor")


def _parse(path: Path) -> Table:
    text = read_text(path, MAX_BYTES).replace("\u00a0", " ").replace("\u2212", "-")
    try:
        table = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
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
    """A configuration file. Paths in it are relative to it.

    Attributes
    ----------
    steps
        The length of a run.
    executor
        Where replicas or a molecule's walkers run, as `executor_of` takes it.
    has_molecule
        Whether it runs on OpenMM.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._builder = path, Builder(path.parent)
        self._table = check_keys(str(path), _parse(path), [*TOP_LEVEL, *_TABLES, *_OPTIONAL])
        for key in ("steps", "cv", "method", "integrator"):
            if key not in self._table:
                raise SettingError(
                    f"{path} needs {key!r}. 'metashus init' writes a file to start from."
                )
        with inside(str(path)):
            self.steps = checks.count("steps", self._table["steps"])
            checks.one_of(
                potential=self._table.get("potential"), molecule=self._table.get("molecule")
            )
            self.has_molecule = "molecule" in self._table
            self.executor = self._table.get("executor")
            check_words(self.executor)
        known = [*_OF_COMPARE, "sweep", "method", "match_first_deposit"]
        self._compare = check_keys("[compare]", self._table.get("compare", {}), known)

    def _methods(self) -> list[tuple[Any, Any]]:
        """Return each method with its name or None: those of [method], then of [compare]."""
        found = []
        for table in as_list(self._table["method"]) + as_list(self._compare.get("method", [])):
            name = table.get("name") if isinstance(table, dict) else None
            rest = (
                {k: v for k, v in table.items() if k != "name"}
                if isinstance(table, dict)
                else table
            )
            found.append((name, self._builder.method(rest)))
        if not found:
            raise SettingError(f"{self._path} names no method.")
        return found

    def simulation(self, **output: Any) -> Driver:
        """Return the simulation of the first method."""
        table, builder = self._table, self._builder
        cvs = [builder.cv(cv) for cv in as_list(table["cv"])]
        method = self._methods()[0][1]
        common = {key: table[key] for key in SHARED if key in table} | output
        common["initial_bias"] = builder.bias("initial_bias", table.get("initial_bias"))
        restraints = as_list(table.get("restraint", [])) + as_list(table.get("restraints", []))
        common["restraints"] = [builder.restraint(each) for each in restraints]
        common["monitor"] = builder.monitor(table.get("monitor", {}))
        if "output" in output:
            common |= {key: table.get(key) for key in OF_FOLDER}
        if self.has_molecule:
            from metashus.config.molecule import simulation_from_tables

            return simulation_from_tables(table, builder, cvs, method, common)
        potential, integrator = (
            builder.potential(table["potential"]),
            builder.integrator(table["integrator"]),
        )
        own = {key: table[key] for key in OF_MODEL if key in table}
        return Simulation(potential, cvs, method, integrator, **own, **common)

    def rate(self, seed: int | None, **given: Any) -> dict[str, Any]:
        """Return the arguments of `rate`: those `given`, or else those of [rate].

        `seed` serves if the file has none.
        """
        table = check_keys(
            "[rate]", self._table.get("rate", {}), ("until", "replicas", "max_steps")
        )
        arguments = {"replicas": 100, "max_steps": self.steps} | table | given
        if "until" not in arguments:
            raise SettingError(f"{self._path} needs a [rate] with the exit, as in until = 'x > 1'.")
        return {"sim": self.simulation(seed=self._table.get("seed", seed))} | arguments

    def comparison(self) -> dict[str, Any]:
        """Return the arguments of `compare`."""
        first, options = self.simulation(), self._compare
        chosen = {key: options[key] for key in _OF_COMPARE if key in options}
        if len(self._methods()) == 1 and "sweep" not in options:
            return {"sims": first, "steps": self.steps} | chosen
        sims: dict[str, Driver] = {}
        for k, (name, method) in enumerate(self._methods()):
            fixed = {"initial_bias": None} if isinstance(method, Static | Unbiased) else {}
            sim = first.replace(method=method, **fixed)
            settings = engine_of(sim).description.settings["method"]
            alpha = settings.get("alpha", 1)
            label = str(name or settings["kind"] + f" alpha={alpha:g}" * (alpha != 1))
            if k == 0 and "sweep" in options:
                checks.instance("sweep", options["sweep"], dict, "{ alpha = [1.0, 0.8] }")
                sims |= {f"{label}, {key}": s for key, s in sweep(sim, **options["sweep"]).items()}
            else:
                sims[f"{label} ({k + 1})" if label in sims else label] = sim
        if checks.flag("match_first_deposit", options.get("match_first_deposit", False)):
            sims = match_first_deposits(sims)
        return {"sims": sims, "steps": self.steps} | chosen
