"""Finds the settings in which the methods of a comparison differ, given or derived.

Two methods can have few arguments in common, and still be described by the same numbers of the
paper: a, γ, μ and θ̃₀. Those are derived here, together with the size of the first deposit.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from metashus.base.errors import suppressed_warnings
from metashus.drivers.driver import Driver, engine_of
from metashus.drivers.variations import first_deposit_energy
from metashus.methods import SHUS, WangLandau, WellTempered
from metashus.pictures.page import format_setting
from metashus.studies.outcome import Outcome

#: First deposits count as matched within this ratio. Exit times change about in proportion, and a
#: usual number of replicas cannot resolve 5%.
_MATCHED_RATIO = 1.05
#: The settings of the deposits. Whoever sweeps one of them wants the deposits to differ.
_DEPOSIT_SIZES = ("height", "rate", "pace", "gamma", "log_gamma", "theta0", "log_theta0")
#: Numbers that agree to this share are the same setting, reached by different rounding.
_ROUNDING = 1e-11


def _exp(logarithm: float) -> float | str:
    """Return the number, or text if a double cannot hold it."""
    return math.exp(logarithm) if abs(logarithm) < 700 else f"exp({logarithm:.8g})"


def derived_settings(sim: Driver) -> dict[str, Any]:
    """Return `Outcome.derived`. Well-tempered metadynamics has the γ of the equivalent SHUS."""
    model, method = engine_of(sim).model, sim.method
    if not model.has_given_deposits:
        return {}
    rule, energy = model.rule, float(first_deposit_energy(sim))
    derived: dict[str, Any] = {"first_deposit": energy, "first_deposit_kT": energy / sim.kT}
    derived["pace"] = rule.pace
    if model.rho is None:
        derived |= {"a": rule.a, "bias_factor": 1 / (1 - rule.a) if rule.a < 1 else "inf"}
    if isinstance(method, WellTempered) and rule.a < 1:
        with suppressed_warnings():  # They would be about a method that the user did not give.
            method = method.to_shus(like=sim)
            rule = method.rule(model.setup)
    if isinstance(method, SHUS | WangLandau):
        derived["gamma"] = _exp(rule.numbers["log_gamma"])
    if isinstance(method, SHUS):
        derived["mu"] = method.mu
        if not np.ptp(rule.log_theta0):
            derived["theta0"] = _exp(float(np.min(rule.log_theta0)))
    return derived


def unmatched_deposits(
    names: Sequence[str],
    derived: Sequence[Mapping[str, Any]],
    positions: Sequence[Mapping[str, Any]],
) -> str:
    """Return a sentence if the first deposits or the paces differ, or else nothing.

    Deposits differ if they do both as energies and in kT. The arguments have one entry for each
    simulation. See `Outcome`.
    """
    groups: dict[tuple[Any, ...], dict[str, Mapping[str, Any]]] = {}
    for name, values, position in zip(names, derived, positions, strict=True):
        if "first_deposit" in values:
            swept = tuple(
                position.get(f"method.{key}", position.get(key)) for key in _DEPOSIT_SIZES
            )
            groups.setdefault(swept, {})[name] = values
    for group in groups.values():
        sizes, in_kT = (
            {name: values[key] for name, values in group.items()}
            for key in ("first_deposit", "first_deposit_kT")
        )
        if all(max(x.values()) > _MATCHED_RATIO * min(x.values()) for x in (sizes, in_kT)):
            low, *_, high = sorted(sizes, key=sizes.__getitem__)
            return (
                f"The first deposits are not matched: V_bias rises by {sizes[low]:.3g} for {low!r} "
                f"and by {sizes[high]:.3g} for {high!r}. That alone changes exit times and errors. "
                "Compare ms.match_first_deposits(sims), or set match_first_deposit = true in "
                "[compare]."
            )
        paces = {name: values["pace"] for name, values in group.items() if "pace" in values}
        if len(set(paces.values())) > 1:
            low, *_, high = sorted(paces, key=paces.__getitem__)
            return (
                f"The deposits are not equally frequent: pace is {paces[low]} for {low!r} and "
                f"{paces[high]} for {high!r}. That alone changes exit times and errors. Give all "
                "methods the same pace, or sweep over it."
            )
    return ""


def flatten(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten nested settings to keys like "cv.1.bins". The method's own keys get no prefix."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            value = {str(k): one for k, one in enumerate(value, 1)} if len(value) > 1 else value[0]
        if isinstance(value, dict):
            flat |= flatten(value, "" if (prefix, key) == ("", "method") else f"{prefix}{key}.")
        elif value is not None:
            flat[prefix + key] = value
    return flat


def _all_settings(outcome: Outcome) -> dict[str, Any]:
    """Return the given settings, and after them those that are derived."""
    given = flatten(outcome.settings)
    derived = {key: x for key, x in outcome.derived.items() if key != "first_deposit_kT"}
    if "rho" in given or "rho.python" in given:  # The method's a has its default, and no effect.
        given.pop("a", None)
    for axis, text in outcome.position.items():  # A sweep numbers functions that have one name.
        given |= {key: text for key in given if f".{key}".endswith(f".{axis}.python")}
    return given | derived | given


def _is_same(one: Any, other: Any) -> bool:
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=_ROUNDING)
    return one == other


def shared_settings(outcomes: Mapping[str, Outcome]) -> dict[str, Any]:
    """Return the flattened settings that are the same for all methods."""
    first, *others = map(_all_settings, outcomes.values())
    return {k: x for k, x in first.items() if all(_is_same(other.get(k), x) for other in others)}


def differing_settings(outcomes: Mapping[str, Outcome]) -> dict[str, str]:
    """Return for each method one line of text, with the settings that not all methods share."""
    shared = shared_settings(outcomes)
    return {
        name: format_setting({k: x for k, x in _all_settings(outcome).items() if k not in shared})
        for name, outcome in outcomes.items()
    }
