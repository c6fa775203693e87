"""Sets up simulations, runs them in chunks of steps, saves them, and runs them as replicas.

An `engine.Engine` holds a simulation's checked settings, and makes the batches that do the steps. A
`driver.Driver`, the base class of both `Simulation` classes, advances one batch and saves its
results. `replicas` and `rates` run many independent batches of the same engine.
"""
