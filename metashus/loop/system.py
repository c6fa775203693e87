"""The checked parts of a built-in simulation, and the layout of a walker that follows from them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from metashus.bias.model import BiasModel
from metashus.bias.table import site_layout
from metashus.fields.field import Field
from metashus.integrators import Integrator, MetropolisHastings
from metashus.integrators.confinement import confine, define_no_constraints
from metashus.integrators.distances import DistanceConstraints
from metashus.integrators.langevin import keep_distances
from metashus.integrators.proposal import Proposal
from metashus.jit.memory import Layout
from metashus.jit.source import Source
from metashus.loop.cv_code import gradient_length
from metashus.loop.step_errors import STEP_SUMS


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
    proposal
        The user's move, if the kernel is `MetropolisHastings`.
    distances
        The fixed distances between atoms, if any. The kernel is then `Langevin`.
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
    proposal: Proposal | None = None
    distances: DistanceConstraints | None = None

    @property
    def fields(self) -> list[Field]:
        """Every function of the coordinates: the potential's parts, the CVs and the monitors."""
        return [*self.energy.parts, *self.cvs, *self.monitors]

    @property
    def box_columns(self) -> int:
        """The numbers of the box in a frame. A molecule has nine, on any engine, here all zero."""
        return 0 if self.energy.space.topology is None else 9

    @property
    def engine_columns(self) -> int:
        """The numbers in a frame before the CVs."""
        size = self.energy.space.size if self.kept is None else len(self.kept)
        return size + self.box_columns + len(self.monitors)

    @property
    def inlined_kernel(self) -> list[Callable[..., Any]]:
        """The kernel's functions that become part of the loop. A user's move is only called."""
        kind = type(self.integrator)
        return [kind.judge] if self.proposal else [kind.propose, kind.judge]

    @property
    def variates(self) -> tuple[int, int]:
        """The number of normal variates that a step draws, and the number of uniform ones."""
        if isinstance(self.integrator, MetropolisHastings):
            # The variate of the acceptance test is drawn with the first normal one.
            return max(self.integrator.normals, 1), self.integrator.uniforms
        return self.energy.space.size, 0

    @property
    def keeps_energy(self) -> bool:
        """Whether a CV, a restraint or a monitor reads the potential energy."""
        return any(field.reads_energy for field in self.fields)

    def confine(self, source: Source) -> dict[str, Any]:
        """Make the kernel in `source` obey the constraints. Return the numbers that this needs."""
        if self.freedom is None:
            define_no_constraints(source)
            return {} if self.distances is None else keep_distances(source, self.distances)
        confine(source)
        return {"freedom": self.freedom.ravel()}

    @property
    def vectorises(self) -> bool:
        """Whether its fields, its ρ and its move can be evaluated in lanes."""
        parts = [*self.fields, self.model.rho]
        return self.proposal is None and all(part.vectorises for part in parts if part is not None)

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
        size, forces = self.energy.space.size, self.integrator.uses_gradient
        point = Layout(
            "potential",
            "energy",
            x=size,
            # `LoopSource` needs the potential energy and its gradient directly after x.
            kept_energy=(1 + size * forces) * self.keeps_energy,
            site=site_layout(self.model.grid),
            own=self.carried,
            gradient=size * forces,
            potential_gradient=size * forces,
            cv_gradients=sum(map(gradient_length, self.cvs)) * forces,
        )
        counters = ("stream", "taken", "failed", "accepted", "inside", "clock")
        return Layout(*counters, here=point, trial=point, step_sums=STEP_SUMS)
