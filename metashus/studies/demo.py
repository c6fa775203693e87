"""The command ``metashus demo``: compares `Auto` with the paper's methods on a small model.

On the three-hole potential, it measures each method's error in the free energy, and the number of
steps that each needs to leave a deep well.
"""

from dataclasses import replace

from metashus.base.text import PathLike, table
from metashus.drivers.replicas import many_exit_times
from metashus.methods import Auto, Method, WellTempered
from metashus.pictures.style import new_figure, save_figure
from metashus.studies import three_hole
from metashus.studies.comparing import compare

#: The inverse temperatures. Errors are compared at the paper's β = 4. Exit times are compared at a
#: much lower temperature, where they differ most between the methods.
_WARM_BETA, _COLD_BETA = 4.0, 16.0
_STEPS, _REPLICAS = 1_000_000, 32


def _methods(beta: float) -> dict[str, Method]:
    """Return the methods of the demo by name, for the inverse temperature `beta`."""
    plain = WellTempered(bias_factor=5, height=0.5 / beta)
    faster, fastest = (replace(plain, alpha=alpha, switch_at="auto") for alpha in (0.8, 0.6))
    return {
        "Auto": Auto(barrier=3),
        "well-tempered": plain,
        "accelerated, alpha=0.6": fastest,
        "SHUS, alpha=0.8": faster.to_shus(beta=beta, strata=three_hole.STRATA.bins),
    }


def demo(path: PathLike) -> str:
    """Run the demo, save its figure to `path`, and return the text to print."""
    warm, cold = (
        {name: three_hole.simulation(method, beta) for name, method in _methods(beta).items()}
        for beta in (_WARM_BETA, _COLD_BETA)
    )
    comparison = compare(warm, _STEPS, _REPLICAS)
    exits = many_exit_times([*cold.values()], three_hole.EXIT, _REPLICAS, [None] * 4, None, None)
    figure, (left, right) = new_figure(1, 2)
    comparison.plot("free_energy", left).set_title(f"Three-hole potential, β = {_WARM_BETA:g}")
    comparison.plot("error", right).set_title("Error of one run")
    save_figure(figure, path)
    rows = [[n, str(comparison[n].error), str(time)] for n, time in zip(warm, exits, strict=True)]
    header = ["method", f"error in kT, beta={_WARM_BETA:g}", f"steps to exit, beta={_COLD_BETA:g}"]
    return (
        f"Three-hole potential, 24 strata, {_REPLICAS} replicas. "
        f"Errors are after {_STEPS:,} steps.\n\n"
        + table(header, rows)
        + "\n\nalpha < 1 leaves a deep well sooner. With switch_at='auto', alpha returns to 1\n"
        "once the walker goes back and forth. Auto is told only a rough barrier."
    )
