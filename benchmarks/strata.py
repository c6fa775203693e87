"""What edges, values and a formula for ρ cost, over equal bins and a power for ρ."""

from functools import partial

import numpy as np
from timing import Row, in_turns, one_walker, ratio, three_hole

import metashus as ms

STEPS = 5e6
METHOD = ms.SHUS(0.8)
RHO = ms.SHUS(rho="sqrt(t)/(sqrt(t) + 0.1)")


def costs():
    for count in (24, 10_000):
        equal = ms.CV("x", (-1.2, 1.2), count)
        # These strata are narrowest in the middle, and the two outer ones are infinite.
        inner = 1.2 * np.sinh(np.linspace(-2, 2, count + 1)[1:-1]) / np.sinh(2)
        edges = ms.CV("x", edges=[-np.inf, *inner, np.inf])
        values = ms.CV(f"floor((x + 1.2)*{count / 2.4})", values=range(count + 1))
        cases = {
            "edges": (METHOD, edges),
            "values": (METHOD, values),
            "a formula for ρ": (RHO, equal),
        }
        plain, *others = in_turns(
            *(
                one_walker(partial(three_hole, *case), STEPS)
                for case in [(METHOD, equal), *cases.values()]
            )
        )
        for name, times in zip(cases, others, strict=True):
            yield ratio(
                f"A step with {name} over a plain one, {count:,} strata", times, plain, most=1.5
            )
    history = three_hole(METHOD, equal).run(1e8).history
    size = sum(getattr(field, "nbytes", 0) for field in vars(history).values()) / 1e6
    yield Row(
        "`history` of 10⁸ steps on 10,000 strata, over 50 MB", size / 50, f"{size:.1f} MB", most=1
    )
