"""The built-in engine's compiled loop, and the arrays that it works on.

`step` moves the walkers, and then lets the bias record them and deposit. `exit_search` is a second
loop, which stops each replica when a condition holds. Both take these arguments:

``program``
    The generated module that names the parts of the simulation (`linking`).
``numbers``
    All its constants: those of the ``bias``, the ``method``, the ``kernel`` and the ``fields``.
``bias``, ``walkers``
    The state. Each number in it has one value per SIMD lane.

In Python, a `Batch` holds the arrays of the replicas that advance together, and calls the loop.
"""
