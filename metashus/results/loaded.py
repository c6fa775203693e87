"""`load_plumed`, which opens the files of a run of PLUMED or Colvars as a `Run`."""

from collections.abc import Sequence
from typing import Any, Literal

from metashus.base import checks, units
from metashus.base.text import PathLike
from metashus.base.thermostat import Thermostat
from metashus.importers.files import read_run
from metashus.results.run import Run

Paths = PathLike | Sequence[PathLike] | None


@checks.keywords
def load_plumed(
    hills: Paths = None,
    colvar: Paths = None,
    *,
    kT: Any = None,
    temperature: Any = None,
    cvs: Any = None,
    bias: Any = None,
    unit: str | None = None,
    input_file: PathLike | Literal[False] | None = None,
) -> Run:
    """Return the run that PLUMED or Colvars wrote, or is still writing, to some files.

    Its `assumptions` say how they were read. One of its steps is one row.

    Parameters
    ----------
    hills
        A HILLS file, OPES's KERNELS or STATE, or Colvars' ``.hills.traj``. Several are walkers,
        parts of one run, or the tables of PBMETAD.
    colvar
        A COLVAR or ``.colvars.traj`` file, or one for each walker in the same order.
    kT, temperature
        One of the thermal energy in the files' unit, and the kelvin of files in kJ/mol or `unit`.
        Neither is needed if the run's input states the temperature.
    cvs
        The columns that the free energy is along: names, a dictionary of bounds by name, or
        `CV` objects for bounds and bins. The default is the biased ones, as far as they went.
        More than three get no joint free energy, and are analysed by their `Run.states`.
    bias
        The columns of the biases to take out of the free energy. Any other stays in, as part of the
        system. The default is the method's own bias and the walls. Hills are always taken out.
    unit
        The files' unit of energy, for the results: ``"kJ/mol"``, ``"kcal/mol"`` or ``"eV"``.
    input_file
        The run's ``plumed.dat`` or Colvars input, which states what each bias is, the temperature
        and the units. The default is one beside the files that fits them. False uses none.
    """
    thermostat = None
    if kT is not None or temperature is not None:
        checks.one_of(kT=kT, temperature=temperature)
        thermostat = Thermostat.given(kT, temperature=temperature)
    unit = "" if unit is None else checks.choice("unit", unit, units.ENERGIES)
    return Run(read_run(hills, colvar, thermostat, cvs, bias, unit, input_file))
