"""The constants of PLUMED's stretched Gaussian.

With u = |d/σ|²/2, a hill of height 1 is STRETCH·exp(−u) + SHIFT for u < CUTOFF, and 0 beyond.
"""

import math

CUTOFF = 6.25
STRETCH = 1 / (1 - math.exp(-CUTOFF))
SHIFT = 1 - STRETCH
#: Where a hill ends, in units of σ.
REACH = math.sqrt(2 * CUTOFF)
