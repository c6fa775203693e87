"""Turns a hidden motion into a `CV` that the user can add, and into the line of Python for it."""

import math
import re
from typing import Any

import numpy as np

from metashus.base.names import distinct_names
from metashus.cv.builtin import Builtin
from metashus.cv.variable import CV
from metashus.estimators.features import Feature
from metashus.fields.function import name_of
from metashus.record.samples import Samples

#: The visited range spans this many hills or strata, as for a CV that is given no sigma.
_ACROSS = 25
#: A term smaller than this share of the largest is dropped, to keep the formula readable.
_MINOR = 0.05
#: The grid of a third CV has this many points per σ, about as for a CV that is given no sigma.
_POINTS_PER_SIGMA = 2


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")


def linear_combination(
    features: list[Feature], values: np.ndarray, weights: np.ndarray, cvs: np.ndarray
) -> tuple[Feature, np.ndarray]:
    """Return a weighted sum of formulas, and its values. `weights` are per standard deviation.

    The term that is least like a CV comes first, with the factor 1.
    """
    flat = values.reshape(-1, len(features))
    spreads, count = flat.std(axis=0), len(features)
    with np.errstate(invalid="ignore", divide="ignore"):
        alike = np.corrcoef(flat.T, cvs.reshape(len(flat), -1).T)[:count, count:]
    new = np.abs(weights) * np.sqrt(np.maximum(1 - np.nan_to_num(alike**2).max(axis=1), 0))
    kept = [k for k in np.argsort(-new) if abs(weights[k]) >= _MINOR * np.abs(weights).max()]
    scale = weights[kept[0]] / spreads[kept[0]]
    factors = [_rounded(weights[k] / spreads[k] / scale) for k in kept]
    if len(kept) == 1 or any(";" in features[k].definition for k in kept):
        return features[kept[0]], values[..., kept[0]]

    def spelled(words: list[str]) -> str:
        first, *rest = (word if re.fullmatch(r"\w+", word) else f"({word})" for word in words)
        terms = zip(factors[1:], rest, strict=True)
        return first + "".join(f" {'+-'[f < 0]} {abs(f):g}*{word}" for f, word in terms)

    name, formula = (
        spelled([getattr(features[k], a) for k in kept]) for a in ("name", "definition")
    )
    return Feature(name, formula), values[..., kept] @ factors


def suggested_cv(feature: Feature, values: np.ndarray, samples: Samples, hills: bool) -> CV | None:
    """Return a CV, with `hills` or strata, for a feature with these `values`, if possible."""
    definition = feature.definition
    if samples.coordinates is None or isinstance(definition, np.ndarray | list):
        return None
    options: dict[str, Any] = {}
    if not (isinstance(definition, str) and definition in samples.coordinates.space.names):
        # Without a name of its own, it would rename another CV of its kind: phi would become phi1.
        name = feature.label or "slow"
        options["name"] = distinct_names([name], samples.columns, prefix="new_")[name]
    if feature.is_angle:
        options |= {"sigma": 0.35} if hills else {"bins": _ACROSS - 1}
        return CV(definition, (-math.pi, math.pi), periodic=True, **options)
    width = _rounded(np.ptp(values) / _ACROSS)
    low, high = math.floor(values.min() / width) - 4, math.ceil(values.max() / width) + 4
    if isinstance(definition, Builtin) and definition.measures:  # A length or a bond angle.
        low = max(low, 0)
    options |= {"sigma": width} if hills else {"bins": high - low}
    if hills and len(samples.cvs) > 1:  # The default of five points per σ would fill the memory.
        options["bins"] = _POINTS_PER_SIGMA * (high - low)
    bounds = (float(f"{low * width:.10g}"), float(f"{high * width:.10g}"))
    return CV(definition, bounds, wall=_rounded(samples.kT / width**2), **options)


def _value_code(value: Any) -> str:
    if isinstance(value, Builtin):
        given = {name: item for name, item in value.arguments().items() if item is not None}
        listed = ", ".join(f"{name}={_value_code(item)}" for name, item in given.items())
        return f"ms.cv.{type(value).__name__}({listed})"
    if isinstance(value, list) and len(value) > 8 and len(set(np.diff(value))) == 1:
        return repr(range(value[0], value[-1] + 1, value[1] - value[0]))
    if callable(value):
        return name_of(value) if name_of(value).isidentifier() else "your_function"
    return repr(value)


def as_code(cv: CV) -> str:
    """Return the line that makes a suggested CV."""
    bounds = ("-pi", "pi") if cv.periodic else cv.bounds
    names = ("bins", "sigma", "periodic", "wall", "name")
    options = "".join(f", {name}={getattr(cv, name)!r}" for name in names if getattr(cv, name))
    return f"ms.CV({_value_code(cv.definition)}, bounds={bounds}{options})"
