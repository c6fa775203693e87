"""The bias: a table over the CVs, the method that updates it, and the recorder of what it sees.

Nothing here knows coordinates or engines. CV values come in, and the bias energy and its slopes go
out. `bias.BiasState` holds the state, and `model.BiasModel` holds all that does not change.

The table holds ``log_theta``, which is V_bias/(a·kT). For the paper's methods this is ln θ̃ up to a
constant (see `metashus.equations`). Some methods have an estimate of −F/kT that differs from the
table. They keep the difference, table minus estimate, in a second table called ``shift``.

In one step, compiled code reads the bias at each walker (`reading`), records the walkers
(`recording`), and lets each walker deposit (`depositing`). A *site* is the small struct that holds
one walker's CV values, its place on the grid, and the bias there.
"""
