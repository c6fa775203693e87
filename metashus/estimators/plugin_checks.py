"""Says in a verdict what PLUMED's input shows about a run of the action METASHUS.

The action stores these facts in the run's settings. They cannot be seen in the samples.
"""

from collections.abc import Iterator, Mapping
from typing import Any


def plugin_doubts(settings: Mapping[str, Any]) -> Iterator[str]:
    """Yield a reason for each other action that may make the system change with time."""
    for action in settings.get("changing_actions", ()):
        yield (
            f"{action} may bias the system in a way that changes with time. The weights do not "
            "undo that, so the free energy is then wrong. Leave that action out. A bias that "
            "stays fixed can be given as EXTERNAL."
        )


def plugin_notes(settings: Mapping[str, Any]) -> Iterator[str]:
    """Yield the conditions on the engine that the results need, and that cannot be checked."""
    if settings.get("driven_by") == "PLUMED" and not settings["integrator"]["forces"]:
        yield (
            "With STEPWISE or VALUES the bias gives no force. So the results are right only if the "
            "engine makes Monte Carlo moves that feel the bias's energy. With molecular dynamics "
            "they are wrong: use a continuous CV, and leave STEPWISE out."
        )
    if settings.get("reads_energy"):
        yield (
            "LAMMPS includes the bias in PLUMED's ENERGY. If that is your engine, the values of "
            "ENERGY are right only with 'fix_modify ID energy no' after 'fix ID all plumed'."
        )
