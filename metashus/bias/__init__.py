"""The bias on a grid: how it is read, and how a deposit changes it. It knows CV values only.

Every method keeps V_bias in a table, in units of a·kT. That number, the *level* ℓ, is ln θ̃ up to
a constant, so it cannot overflow. The compiled functions here take

g
    the grid and the constants of the bias (`BiasModel.numbers`),
b
    the running sums and counters of one bias (`STATE`),
table
    the levels, one row per lane,
site
    where a walker is on the grid, and the bias there (`site_layout`).
"""
