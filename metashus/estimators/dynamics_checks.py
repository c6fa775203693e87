"""Looks in a run of dynamics for signs that it does not sample the biased distribution.

Without a Metropolis test, a walker follows only the forces. That goes wrong if the time step is too
long, if the energy has a jump, or if the bias pulls the walker against an end of a CV's range. A
longer run does not reduce these errors, and no error bar shows them.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from metashus.base.grid import Axis, nearest_image
from metashus.bias.form import BiasForm
from metashus.bias.record import Record
from metashus.estimators.jumps import jumps_between
from metashus.record.description import Description
from metashus.record.samples import Samples

#: The limits of the two measures of `metashus.loop.step_errors`. In a harmonic well, the schemes of
#: Euler and of Verlet get the variance wrong by about half of the first, so it allows 15%. The
#: second, in kT, was set with benchmarks/time_step.py.
_MAX_DT_CURVATURE, _MAX_ENERGY_ERROR = 0.3, 0.12
#: The suggested time step is this many times shorter than one that would just meet the limits. The
#: measures grow only about in proportion to dt, and a step at the limit still has a visible error.
_MARGIN = 3
#: To limit the cost, only about this many frames are read, spread evenly over the run.
_MAX_FRAMES = 4096
#: In kT. A jump of this size changes a ΔF by half of the verdict's usual tolerance.
_MAX_JUMP = 0.1
#: A hard wall ends a CV's range if this many frames at that end are all near the wall. Near means
#: within this share of the visited range of the wall's coordinate.
_FRAMES_AT_END, _NEAR_WALL = 5, 0.01
#: In kT. The bias may fall by this much from the cell in which a CV's values end to the next one.
_MAX_DROP = 1.0
#: If it falls by more, the energy errors arise at that one place, and smaller ones do harm. This
#: limit is empirical.
_MAX_ENERGY_ERROR_AT_END = _MAX_ENERGY_ERROR / 2


def dynamics_doubts(description: Description, record: Record) -> dict[str, str]:
    """Return a sentence for each sign of wrong sampling, by the name of its cause."""
    doubts = {"time step": _time_step(description, record)}
    if record.accepted == 1 and len(record.frames):  # A Metropolis test rejects some moves.
        frames = record.frames[:: len(record.frames) // _MAX_FRAMES + 1]
        samples = description.samples(frames, record.stride)
        if "potential" in description.settings:
            doubts["jump"] = next(_jumps(description, record, samples), "")
        doubts["end"] = next(_ends_inside_bounds(description, record, samples), "")
    return {cause: doubt for cause, doubt in doubts.items() if doubt}


def _time_step(description: Description, record: Record) -> str:
    curvature, error = record.dt_curvature, record.energy_error
    excess = max(curvature / _MAX_DT_CURVATURE, error / _MAX_ENERGY_ERROR)
    if excess <= 1:
        return ""
    if curvature > _MAX_DT_CURVATURE:
        finding = f"variances may be off by {min(curvature / 2, 1):.0%} or more"
    else:
        finding = f"a typical step has an energy error of {error:.2g} kT"
    exact = "" if description.molecular else ", or use MALA, which is exact"
    return (
        f"The time step is too long: dt={description.dt:g} does not resolve the potential or the "
        f"bias, and {finding}. Take dt={description.dt / excess / _MARGIN:.1g}{exact}."
    )


def _jumps(description: Description, record: Record, samples: Samples) -> Iterator[str]:
    """Look for a jump that the walker has crossed, in the formula of the potential or of a CV."""
    coordinates, form = samples.configurations, description.bias
    values = {
        **coordinates.params,
        **dict(zip(coordinates.space.names, coordinates.points.T, strict=True)),
    }
    advice = (
        "Dynamics follows only the forces, so it ignores the jump. Use MALA or Metropolis, or make "
        "the formula continuous, for example with tanh."
    )

    def jumps_of(table: Mapping[str, Any]) -> np.ndarray:
        is_plain = "formula" in table and "parts" not in table
        return jumps_between(table["formula"], values) if is_plain else np.empty(0)

    sizes = jumps_of(description.settings["potential"])
    if (size := np.abs(sizes).max(initial=0) / form.kT) > _MAX_JUMP:
        yield f"The potential has a jump of {size:.2g} kT. {advice}"
    if np.ptp(record.bias) > _MAX_JUMP * form.kT:
        for axis, table in zip(form.grid.axes, description.settings["cv"], strict=True):
            sizes = jumps_of(table)
            if axis.periodic:
                sizes = nearest_image(sizes, axis.high - axis.low)
            if (size := np.abs(sizes).max(initial=0)) > axis.widths.min():
                yield f"The CV {axis.name!r} has a jump of {size:.2g}. {advice}"


def _ends_inside_bounds(
    description: Description, record: Record, samples: Samples
) -> Iterator[str]:
    """Look for a place inside a CV's bounds where its values end, and the bias falls steeply.

    At a hard wall, the energy error does not show that this does harm. At a natural end of the CV
    it does, and it tells a kink, as in |x|, from a harmless smooth end, as in x².
    """
    given = description.settings.get("potential", {}).get("bounds", {})
    walls = getattr(description.potential, "bounds", given)
    is_rough = record.energy_error > _MAX_ENERGY_ERROR_AT_END
    if not ((walls or is_rough) and description.bias.learning.is_adaptive):
        return
    effect = (
        "The bias does not grow beyond that place, so it pulls the walker there with a force that "
        "dynamics cannot follow."
    )
    for axis, outward, drops in _drops_of_bias(description.bias, record.bias):
        values = samples.columns[axis.name]
        from_end = np.argsort(-outward * values)
        if (cell := int(axis.index(values[from_end[0]]))) < 0 or drops[cell] <= _MAX_DROP:
            continue
        for wall in _walls_near(samples, from_end[:_FRAMES_AT_END], walls):
            yield (
                f"The hard wall at {wall} lies inside the bounds of the CV {axis.name!r}. {effect} "
                "End the bounds at the walls, or use Metropolis."
            )
        if is_rough and _ends_abruptly(values[from_end]):
            end = round(axis.typical_values[cell], 12) + 0.0  # Zero is printed as 0.
            yield (
                f"The values of the CV {axis.name!r} end near {end:.3g}, inside its bounds. "
                f"{effect} End the bounds where the CV's values end."
            )


def _ends_abruptly(ordered: np.ndarray) -> bool:
    """Tell whether sorted values begin with a finite density, and not with a tail.

    The first 10 values then span about 5% of what the first 200 span. In a tail it is 30% or more.
    """
    spans = np.abs(ordered - ordered[0])
    return len(spans) > 200 and spans[10] < 0.1 * spans[200]


def _drops_of_bias(form: BiasForm, bias: np.ndarray) -> Iterator[tuple[Axis, int, np.ndarray]]:
    """Yield each axis, a direction ±1, and how many kT the bias falls from each cell to the next.

    Of the values along the other axes, the highest is taken.
    """
    for table in form.grid.tables:
        in_kT = bias.ravel()[table.cells].reshape(table.grid.shape) / form.kT
        for k, axis in enumerate(table.grid.axes):
            profile = np.moveaxis(in_kT, k, 0).reshape(axis.size, -1).max(axis=1)
            yield axis, -1, np.diff(profile, prepend=profile[0])
            yield axis, 1, -np.diff(profile, append=profile[-1])


def _walls_near(samples: Samples, chosen: np.ndarray, walls: Mapping[str, Any]) -> Iterator[str]:
    """Yield, in words, each of the hard `walls` that all the `chosen` samples are near."""
    coordinates = samples.configurations
    for name, x in zip(coordinates.space.names, coordinates.points.T, strict=True):
        for wall in walls.get(name, ()):
            if np.abs(x[chosen] - float(wall)).max() < _NEAR_WALL * np.ptp(x):
                yield f"{name} = {float(wall):g}"
