"""The methods: rules for how large each deposit is."""

from metashus.methods.method import Method
from metashus.methods.shus import SHUS
from metashus.methods.unbiased import Unbiased
from metashus.methods.wang_landau import WangLandau
from metashus.methods.well_tempered import WellTempered

__all__ = ["SHUS", "Unbiased", "WangLandau", "WellTempered"]

#: The methods by the names that configurations and stored runs know them by.
_KINDS: dict[str, type[Method]] = {
    "well-tempered": WellTempered,
    "shus": SHUS,
    "wang-landau": WangLandau,
    "unbiased": Unbiased,
}
