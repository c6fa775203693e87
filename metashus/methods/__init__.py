"""The built-in methods. Each says how large its deposits are, or how it revises the bias."""

from metashus.bias.method import Method
from metashus.methods.auto.method import Auto
from metashus.methods.opes import OPES
from metashus.methods.parallel import Parallel
from metashus.methods.shus import SHUS
from metashus.methods.static import Static
from metashus.methods.unbiased import Unbiased
from metashus.methods.wang_landau import WangLandau
from metashus.methods.well_tempered import WellTempered

__all__ = [
    "OPES",
    "SHUS",
    "Auto",
    "Method",
    "Parallel",
    "Static",
    "Unbiased",
    "WangLandau",
    "WellTempered",
]

#: The built-in methods, by their ``kind`` in a configuration and in a stored run.
METHODS: dict[str, type[Method]] = {
    "well-tempered": WellTempered,
    "shus": SHUS,
    "wang-landau": WangLandau,
    "auto": Auto,
    "opes": OPES,
    "static": Static,
    "unbiased": Unbiased,
}
