"""Chooses the OpenMM platform (Reference, CPU, OpenCL, CUDA, ...) on which a simulation runs.

By default this is the fastest platform that has a real device, or Reference for a very small
system. The module also checks the platform's properties, and minimises the energy on the platform
for configuration files that ask for it.
"""

import functools
import gc
import os
import re
import sys
from collections.abc import Mapping
from typing import Any

import openmm

from metashus.base import checks
from metashus.openmm import generator

#: Up to this many atoms, the Reference platform is the fastest. The limit is a rule of thumb.
_MAX_REFERENCE_ATOMS = 64
#: These platforms leave each atom where it is. The others move molecules into the box internally.
ON_THE_HOST = ("Reference", "CPU")
#: OpenMM reports a device's name but not its type. This pattern matches the names of CPUs.
_PROCESSOR = re.compile(r"\b(cpu|pthread|basic|processor|xeon|core\(tm\)|llvmpipe)", re.IGNORECASE)

if hasattr(os, "register_at_fork"):
    # A forked worker inherits OpenMM contexts but not their threads, and crashes if its garbage
    # collector destroys one. Freezing the inherited objects prevents that.
    os.register_at_fork(after_in_child=gc.freeze)


def platforms() -> dict[str, openmm.Platform]:
    """Return the platforms that are installed, by name."""
    found = map(openmm.Platform.getPlatform, range(openmm.Platform.getNumPlatforms()))
    return {platform.getName(): platform for platform in found}


def _is_processor(device: str) -> bool:
    """Tell whether a device's name is the name of a CPU."""
    return bool(_PROCESSOR.search(device))


@functools.cache
def _is_usable(name: str) -> bool:
    """Tell whether a platform may be the default. A GPU platform needs a device that is no CPU."""
    if name in ON_THE_HOST:
        return True
    platform, probe = platforms()[name], openmm.System()
    probe.addParticle(1)
    try:
        # Listing the devices is fast, if OpenMM can do it. Creating a context compiles GPU code.
        devices = platform.getDevices() if hasattr(platform, "getDevices") else [{}]
        if all(_is_processor(dict(device).get("DeviceName", "")) for device in devices):
            return False
        return not _emulates(openmm.Context(probe, openmm.VerletIntegrator(1), platform))
    except openmm.OpenMMException:  # The platform's plug-in loaded, but it has no device.
        return False


def _emulates(context: openmm.Context) -> bool:
    """Tell whether a context runs GPU code on the CPU, as OpenCL can."""
    platform = context.getPlatform()
    return "DeviceName" in platform.getPropertyNames() and _is_processor(
        platform.getPropertyValue(context, "DeviceName")
    )


def platform_name(platform: Any, atoms: int) -> str:
    """Return the name of `platform`. If that is None, choose a platform and print its name."""
    if platform is not None:
        name = platform.getName() if isinstance(platform, openmm.Platform) else platform
        return checks.choice("platform", name, platforms())
    chosen = "Reference"
    if atoms > _MAX_REFERENCE_ATOMS:
        fastest_first = sorted(platforms(), key=lambda name: -platforms()[name].getSpeed())
        chosen = next(filter(_is_usable, fastest_first))
    note = f"metashus: OpenMM runs on its {chosen} platform. Choose with platform=."
    print(note, file=sys.stderr)
    return chosen


def as_properties(properties: Any) -> dict[str, str]:
    """Return a platform's properties as strings, which OpenMM requires."""
    checks.instance("properties", properties or {}, Mapping, "{'Precision': 'mixed'}")
    return {str(name): str(value) for name, value in (properties or {}).items()}


def for_each_walker(properties: Any, walkers: int) -> list[dict[str, str]]:
    """Return the platform's properties for each walker.

    `properties` is one dictionary for all walkers, or a list that is assigned to them in rotation.
    """
    listed = properties if isinstance(properties, list | tuple) and properties else [properties]
    tables = [as_properties(table) for table in listed]
    return [tables[w % len(tables)] for w in range(walkers)]


def minimised(system: openmm.System, positions: Any, platform: str, properties: Any) -> Any:
    """Return the positions at the nearest local minimum of the energy."""

    def context_on(name: str, properties: dict[str, str]) -> openmm.Context:
        with generator.LOCK:
            integrator = openmm.VerletIntegrator(0.001)
            return openmm.Context(system, integrator, platforms()[name], properties)

    context = context_on(platform, for_each_walker(properties, 1)[0])
    if _emulates(context):  # OpenMM's minimiser crashes when GPU code runs on a CPU.
        context = context_on("CPU" if "CPU" in platforms() else "Reference", {})
    context.setPositions(positions)
    context.computeVirtualSites()
    openmm.LocalEnergyMinimizer.minimize(context)
    return context.getState(getPositions=True).getPositions(asNumpy=True)
