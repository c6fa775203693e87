"""The checked parts of a built-in simulation, and the layout of a walker that follows from them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from metashus.bias.model import BiasModel
from metashus.bias.table import site_layout
from metashus.fields.field import Field
from metashus.integrators import Integrator
from metashus.integrators.confinement import confine, define_no_constraints
from metashus.jit.memory import Layout
from metashus.jit.source import Source


@dataclass(frozen=True)
class System:
    """The potential `energy`, the CVs, the kernel and the bias.

    Attributes
    ----------
    walls
        The lowest and highest value of each coordinate, shape (2, coordinates).
    freedom
        For each particle, the projector on the directions in which it may move, or None for all.
    kept
        The coordinates that a frame holds, or None for all. The `monitors` follow them.
    """

    energy: Field
    cvs: Sequence[Field]
    walls: np.ndarray
    integrator: Integrator
    model: BiasModel
    walkers: int
    seed: int
    freedom: np.ndarray | None = None
    kept: np.ndarray | None = None
    monitors: Sequence[Field] = ()

    @property
    def fields(self) -> list[Field]:
        """Every function of the coordinates: the potential's parts, the CVs and the monitors."""
        return [*self.energy.parts, *self.cvs, *self.monitors]

    @property
    def engine_columns(self) -> int:
        """The numbers in a frame before the CVs."""
        size = self.energy.space.size if self.kept is None else len(self.kept)
        return size + len(self.monitors)

    def confine(self, source: Source) -> dict[str, np.ndarray]:
        """Make the kernel in `source` obey the constraints. Return the numbers that this needs."""
        if self.freedom is None:
            define_no_constraints(source)
            return {}
        confine(source)
        return {"freedom": self.freedom.ravel()}

    @property
    def vectorises(self) -> bool:
        """Whether its fields and its ρ can be evaluated in lanes."""
        return all(part.vectorises for part in [*self.fields, self.model.rho] if part is not None)

    @property
    def needs_cv_gradients(self) -> bool:
        """Whether the kernel feels a force through the CVs."""
        model = self.model
        smooth = model.is_cubic or (model.is_biased and not self.integrator.adjusted)
        return self.integrator.uses_gradient and (smooth or any(model.walls))

    @property
    def carried(self) -> Layout:
        """The kernel's own fields at a point, such as the velocity."""
        return Layout(**self.integrator.carried(self.energy.space.size))

    @property
    def walker_layout(self) -> Layout:
        """The fields of a walker. The gradients are there only if the kernel uses them."""
        size, cvs = self.energy.space.size, len(self.cvs)
        forces = self.integrator.uses_gradient
        point = Layout(
            "potential",
            "energy",
            x=size,
            site=site_layout(cvs),
            own=self.carried,
            gradient=size * forces,
            potential_gradient=size * forces,
            cv_gradients=cvs * size * forces,
        )
        counters = ("stream", "taken", "failed", "accepted", "inside", "clock")
        return Layout(*counters, here=point, trial=point)
