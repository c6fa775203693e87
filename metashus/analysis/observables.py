"""The value of a user's observable on each frame."""

from dataclasses import replace
from typing import Any

import numpy as np

from metashus.analysis.record import Description
from metashus.base.errors import SettingError, shown
from metashus.cv.builtin import Builtin
from metashus.cv.variable import CV
from metashus.fields.function import FunctionField
from metashus.fields.space import Space
from metashus.formula.expression import Formula


def observe(description: Description, frames: np.ndarray, observable: Any) -> np.ndarray:
    """Return one value per row of `frames`.

    `observable` is a formula of the coordinates, the CVs and the potential's parameters; a function
    of one frame's flat coordinates; a built-in of `metashus.cv`; a `CV`; or the values themselves.
    """
    space = description.space
    if isinstance(observable, CV):
        observable = observable.definition
    if isinstance(observable, str):
        return np.broadcast_to(Formula(observable)(named_columns(description, frames)), len(frames))
    if isinstance(observable, Builtin):
        return _builtin(space, frames, observable)
    if callable(observable):
        points = frames[:, : space.size]
        if len(points):
            field = FunctionField(observable, None, space, {}, trusted=True)
            field.prepare("the observable", np.array(points[0]), False)
        return np.array([observable(np.array(point)) for point in points], dtype=float)
    if np.shape(observable) != (len(frames),):
        raise SettingError(
            f"{shown(observable)} is not an observable. Give a formula such as 'x^2', a function "
            f"of the coordinates, or one value for each of the {len(frames):,} frames."
        )
    return np.asarray(observable, dtype=float)


def named_columns(description: Description, frames: np.ndarray) -> dict[str, Any]:
    """Return what a formula may name. Periodic CVs are wrapped, and hide a coordinate's name."""
    columns = dict(description.settings.get("potential", {}).get("params", {}))
    columns |= {name: frames[:, j] for j, name in enumerate(description.space.names)}
    return columns | dict(zip(description.grid.names, description.cv_values(frames).T, strict=True))


def _builtin(space: Space, frames: np.ndarray, builtin: Builtin) -> np.ndarray:
    """Evaluate a built-in. A molecule's box may change, so each box gets a field of its own."""
    if space.topology is None or space.particles is None:
        return builtin.field(space).evaluate(frames[:, : space.size])[0]
    boxes, which = np.unique(frames[:, space.size : space.size + 9], axis=0, return_inverse=True)
    values = np.empty(len(frames))
    for k, box in enumerate(boxes):
        boxed = replace(space, particles=replace(space.particles, box=box.reshape(3, 3)))
        rows = which.ravel() == k
        values[rows] = builtin.field(boxed).evaluate(frames[rows, : space.size])[0]
    return values
