"""What a method or a kernel of your own needs, beside `Method` and `Integrator`.

The functions are for compiled code, where one name may stand for 16 replicas' numbers at once.
"""

from metashus.bias.deposits import EulerDeposit, HillDeposit, PointwiseHillDeposit, StratumDeposit
from metashus.bias.method import Rule, State, Visits
from metashus.bias.setup import RunSetup
from metashus.integrators.integrator import is_stable, reflected, within_walls
from metashus.jit.lanes import sqrt, where
from metashus.jit.vmath import exp, log

#: Another name for `RunSetup`.
Arena = RunSetup

__all__ = [
    "Arena",
    "EulerDeposit",
    "HillDeposit",
    "PointwiseHillDeposit",
    "Rule",
    "RunSetup",
    "State",
    "StratumDeposit",
    "Visits",
    "exp",
    "is_stable",
    "log",
    "reflected",
    "sqrt",
    "where",
    "within_walls",
]
