"""The constants of PLUMED's stretched Gaussian, which is the shape of a metadynamics hill.

A Gaussian that is simply cut off has a jump at the cut-off. PLUMED scales and shifts it so that it
goes continuously from 1 at the centre to 0 at the cut-off. With u = |d/σ|²/2, where d is the
distance from the centre and σ is the width, a hill of height 1 is STRETCH·exp(−u) + SHIFT for u <
CUTOFF, and 0 beyond. The bias and the readers of PLUMED's files share these constants.
"""

import math

#: The value of u at which a hill ends. This is PLUMED's value.
CUTOFF = 6.25
STRETCH = 1 / (1 - math.exp(-CUTOFF))
SHIFT = 1 - STRETCH
#: The distance from the centre at which a hill ends, in units of σ. It is about 3.54.
REACH = math.sqrt(2 * CUTOFF)
