"""Evaluates what a user asks about on each sample: a formula, a function, a CV or a condition."""

from dataclasses import replace
from typing import Any

import numpy as np

from metashus.base.errors import SettingError, shown
from metashus.cv.builtin import Builtin
from metashus.cv.potential_energy import energy
from metashus.cv.variable import CV
from metashus.estimators.basins import Basin
from metashus.estimators.seams import warn_if_past_seam
from metashus.estimators.state import State
from metashus.fields.field import Evaluator
from metashus.fields.function import FunctionField
from metashus.fields.space import Space
from metashus.fields.symbolic import refuse_arrays
from metashus.fields.torch_functions import for_numpy, value_only
from metashus.formula.expression import Formula, condition
from metashus.jit.callbacks import value_of
from metashus.potentials.potential import Landscape, Potential
from metashus.record.samples import Coordinates, Samples

#: This many samples are enough to see that a condition goes past the bounds of a periodic CV.
_ENOUGH_FOR_SEAMS = 10_000


def named_columns(samples: Samples) -> dict[str, Any]:
    """Return all that a formula may name. A periodic CV is wrapped, and hides its coordinate."""
    coordinates = samples.coordinates
    if coordinates is None:
        return dict(samples.columns)
    points = dict(zip(coordinates.space.names, coordinates.points.T, strict=True))
    arrays = _array_names(samples)
    numbers = {name: value for name, value in coordinates.params.items() if name not in arrays}
    return {**numbers, **points, **samples.columns}


def _array_names(samples: Samples) -> list[str]:
    """Return the names of the potential's params that are arrays."""
    params = {} if samples.coordinates is None else samples.coordinates.params
    return [name for name, value in params.items() if isinstance(value, dict)]


def observe(samples: Samples, observable: Any) -> np.ndarray:
    """Return one value per sample.

    `observable` is a formula of the coordinates, CVs, monitors and the potential's parameters; a
    function of one sample's flat coordinates; a built-in of `metashus.cv`; an OpenMM ``Force``; a
    `CV`; or the values themselves.
    """
    if isinstance(observable, CV):
        observable = observable.definition
    if isinstance(observable, str):
        refuse_arrays(observable, _array_names(samples))
        columns = named_columns(samples)
        formula = Formula(observable, columns)
        values = np.broadcast_to(formula(columns), len(samples))
        if formula.graph.is_condition(formula.root):
            some = samples[:: len(samples) // _ENOUGH_FOR_SEAMS + 1]
            warn_if_past_seam(formula, named_columns(some), samples.domains)
        return values
    is_force, coordinates = hasattr(observable, "getForceGroup"), samples.configurations
    if coordinates.space.kept is not None and (callable(observable) or is_force):
        raise SettingError(
            "A function or a force takes all atoms, and frame_atoms left some out. Use a formula, "
            "a built-in or run.positions. In a new run, give it to monitor=."
        )
    if samples.coordinates is None and (isinstance(observable, Builtin) or is_force):
        raise SettingError(
            f"{shown(observable)} needs atoms, and this run has only the columns "
            f"{', '.join(samples.columns)}. Give a formula of those."
        )
    if isinstance(observable, energy) and coordinates.energy_column is not None:
        return samples.columns[coordinates.energy_column]
    if isinstance(observable, Builtin):
        return _builtin_values(coordinates, observable)
    if is_force:
        from metashus.estimators.force_values import force_values  # OpenMM is an extra.

        return force_values(coordinates, observable)
    if callable(observable):
        points = coordinates.points
        if len(points):
            observable = value_only(for_numpy(observable, np.array(points[0]), {}))
            field = FunctionField(observable, None, coordinates.space, {}, trusted=True)
            field.prepare("the observable", np.array(points[0]), False)
        return np.array([value_of(observable(np.array(point))) for point in points], dtype=float)
    if np.shape(observable) != (len(samples),):
        raise SettingError(
            f"{shown(observable)} is not an observable. Give a formula such as 'x^2', a function "
            f"of the coordinates, or one value for each of the {len(samples):,} frames."
        )
    return np.asarray(observable, dtype=float)


def column_or_observed(samples: Samples, observable: Any) -> np.ndarray:
    """Return `observe`, or without a copy the column that `observable` names."""
    if isinstance(observable, str) and observable in samples.columns:
        return samples.columns[observable]
    return observe(samples, observable)


def samples_in(samples: Samples, state: Any) -> np.ndarray:
    """Return which samples lie in a basin or a state, or meet a condition. A mask stays."""
    if isinstance(state, np.ndarray) and state.dtype == bool:
        return observe(samples, state) != 0
    if isinstance(state, State):
        values = {name: column_or_observed(samples, d) for name, d in state.definitions.items()}
        return np.broadcast_to(state.contains(values), len(samples)).copy()
    columns = named_columns(samples)
    if not isinstance(state, Basin):
        condition(state, columns)
        return observe(samples, state) != 0
    for name in set(state.grid.names) - columns.keys():
        try:
            columns[name] = observe(samples, name)
        except SettingError:
            raise SettingError(
                f"The basin at {state.place} lies along {name}, which is neither a CV of this run "
                "nor a formula of its coordinates. Take a basin of run.free_energy()."
            ) from None
    return state.contains(columns)


def _builtin_values(coordinates: Coordinates, builtin: Builtin) -> np.ndarray:
    """Evaluate a built-in CV. A molecule's box may change from one sample to the next."""
    space, points = coordinates.space, coordinates.points
    if isinstance(coordinates.potential, Potential) and space.kept is None:
        space = replace(space, energy=Landscape(coordinates.potential, space.size).energy)
    if space.topology is None or not len(points):
        return builtin.field(space).evaluate(points)[0]
    boxes, values = coordinates.boxes, np.empty(len(points))
    if (boxes == boxes[0]).all():
        return builtin.field(_in_box(space, boxes[0])).evaluate(points)[0]
    # Code that is compiled for the most skewed box is right for all the others too.
    overlaps = np.tril(boxes @ boxes.transpose(0, 2, 1), -1)
    most_skewed = boxes[np.abs(overlaps).sum(axis=(1, 2)).argmax()]
    evaluator = Evaluator(builtin.field(_in_box(space, most_skewed)), False)
    for k, box in enumerate(boxes):
        evaluator.set_box(box)
        values[k] = evaluator(points[k : k + 1])[0][0]
    return values


def _in_box(space: Space, box: np.ndarray) -> Space:
    assert space.particles is not None
    return replace(space, particles=replace(space.particles, box=box))
