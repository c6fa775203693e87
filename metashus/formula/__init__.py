"""Formulas that users write as text, such as ``"(x^2 - 1)^2"``, for potentials, CVs and conditions.

`parser` turns the text into a `graph` of the allowed `operations`, `derivatives` adds the gradient
to that graph, and `codegen` writes it as code for numba. Other layers start from
`expression.Formula`. The text is never passed to ``eval``, so a formula cannot run arbitrary code.
"""
