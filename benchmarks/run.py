"""Runs metashus beside its peers, and prints the ratios as a Markdown table.

    python benchmarks/run.py [GROUP ...]

With no group it runs those that are set beside peers, and ``all`` runs every one. It needs the
extra ``benchmark``, gcc, GSL (Debian's libgsl-dev), the command ``plumed`` or its path in PLUMED,
a clone with its history, and an otherwise idle machine.
"""

import os
import platform
import sys
from importlib.metadata import version

import files
import fixed_costs
import lattice
import models
import molecules
import particles
import peptides
import scaling
import strata
import versions
from llvmlite.binding import get_host_cpu_name

PEERS = {
    "c": models.against_c,
    "engines": models.against_engines,
    "lanes": models.lanes,
    "particles": particles.against_openmm,
    "molecules": molecules.against_peers,
    "sums": files.sums,
}
GROUPS = PEERS | {
    "release": versions.against_earlier,
    "start": scaling.start_up,
    "threads": models.threads_and_exits,
    "auto": models.auto_against_tempering,
    "functions": models.python_functions,
    "solvent": particles.growth,
    "scaling": scaling.costs,
    "events": fixed_costs.events,
    "compilation": fixed_costs.compilation,
    "strata": strata.costs,
    "lattice": lattice.against_numba,
    "peptides": peptides.against_openmm,
    "peptide-sizes": peptides.sizes,
    "peptide-threads": peptides.threads,
    "peptide-start": peptides.start_up,
    "peptide-memory": peptides.memory,
    "output": files.output,
}


def main():
    chosen = list(GROUPS) if sys.argv[1:] == ["all"] else sys.argv[1:] or list(PEERS)
    if not set(chosen) <= set(GROUPS):
        sys.exit(f"Choose groups from: {', '.join(GROUPS)}")
    libraries = ", ".join(
        f"{name} {version(name)}"
        for name in ("numba", "numpy", "openmm", "openmm-opes", "metadynminer")
    )
    machine = f"{os.cpu_count()} cores ({get_host_cpu_name()})"
    print(f"{machine}, Python {platform.python_version()}, {libraries}\n")
    print("| Measure | Result | Target | Behind it |\n|---|---|---|---|")
    missed = 0
    for name in chosen:
        for row in GROUPS[name]():
            print(row, flush=True)
            missed += not row.met
    sys.exit(f"\n{missed} target(s) missed." if missed else 0)


if __name__ == "__main__":
    main()
