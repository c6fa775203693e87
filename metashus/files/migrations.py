"""Brings a run's folder from an earlier release up to the present format, in memory.

Each step goes from one version of the format to the next. docs/files.md lists what changed.
"""

from typing import Any

import numpy as np

from metashus.bias.form import Learning
from metashus.record.description import Description

#: The members of a checkpoint that have another name from version 3 on. `Record`,
#: `state_layout` and `BiasModel.tables` explain the new names.
_RENAMED = {
    "record.levels": "record.log_theta",
    "record.log_step": "record.log_step_size",
    "record.strain": "record.dt_curvature",
    "bias.wait": "bias.steps_to_deposit",
    "bias.review_in": "bias.deposits_to_review",
    "bias.log_flat": "bias.log_biased_sum",
    "bias.log_step": "bias.log_step_size",
    "bias.spare": "bias.saved",
    "bias.bells": "bias.profiles",
    "bias.kernels": "bias.gaussians",
}


def migrate_manifest(table: dict[str, Any]) -> None:
    """Update what ``run.json`` holds."""
    # The changes are made in place. Each adds the keys of the next version, from the old ones.
    old = table["description"]
    if table["format_version"] < 2:
        # Every method of version 1 either made deposits or had no bias.
        centred = table["settings"]["method"].get("tempering") == "center"
        old |= {"deposits": old["learns"], "revised": False, "own_estimate": False}
        old |= {"lists_hills": old["sigmas"] is not None and centred}
        old |= {"density": None, "keeps_sum": False}
    if table["format_version"] < 3:
        # Four flags said how the bias changes. They became one value of `Learning`.
        learning = Learning.of(old["deposits"], old["revised"], old["own_estimate"])
        old["learning"] = Learning.RETARGETED if old["keeps_sum"] else learning
        old |= {
            "log_theta_offset": old["offset"],
            "hills": old["lists_hills"],
            "opes": old["density"],
            "has_rho": False,
            "ase_atoms": "",
        }
        old |= {"monitored": old.get("monitored", {}), "frame_atoms": old.get("frame_atoms")}


def migrate_checkpoint(arrays: dict[str, np.ndarray], description: Description) -> None:
    """Update the members of a checkpoint of the run that has this `description`."""
    settings, form = description.settings, description.bias
    if arrays["format_version"] < 2:
        # Version 1 had no method that revises its bias or has its own estimate, and no OPES. Their
        # members get the values that mean "none". `blocks` has the shape (blocks, tables, cells).
        blocks, method = arrays["record.blocks"], settings["method"]
        arrays["record.shift"] = np.zeros(blocks.shape[2])
        arrays["record.switch_at"] = np.array(float(method.get("switch_at", np.inf)))
        arrays["bias.spare"] = arrays["bias.spare"][: blocks.shape[2]]  # Drop unused entries.
        arrays["bias.revise_at"] = np.array(np.inf)
        arrays["bias.revisions"] = arrays["bias.interval"] = arrays["length.KERNELS"] = np.array(0)
        is_dynamics = settings["integrator"]["kind"] not in ("metropolis", "mala")
        if is_dynamics and "sigma" not in settings["cv"][0] and method["kind"] != "unbiased":
            # Dynamics feels a bias that is interpolated between strata. From version 2 on, a third
            # table in each block corrects the estimate for that. NaN marks it as missing.
            arrays["record.blocks"] = np.insert(blocks, 2, np.nan, axis=1)
    if arrays["format_version"] < 3:
        arrays |= {new: arrays[old] for old, new in _RENAMED.items() if old in arrays}
        arrays["record.bias"] = form.bias(arrays["record.log_theta"]).ravel()
        arrays["record.history"] = np.zeros((0, 2 + 2 * form.grid.size))
        # The checks of the time step and of unstable hills start afresh where the run goes on.
        arrays["record.energy_error"] = arrays["bias.unstable_at"] = np.array(0.0)
        arrays["walkers.step_sums"] = np.zeros((description.walkers, 4))
