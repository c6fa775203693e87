"""What compiled code is written in: SIMD lanes, records, vector math, random streams, the cache.

A function marked `inline` is written once, as if for one number. numba compiles it for a float
when one replica runs, and for a vector of lanes when many run side by side. The two give the
same bits, because no fast-math rewriting is allowed. Such a function may branch on a setting, or
on `any_of(mask)`; it chooses between values with `where`.
"""
