"""Builds simulations from settings that are plain data: a TOML file, or a stored run.

A *table* is a dict of settings, as in TOML. `file.py` reads a configuration file and `stored.py`
reads a stored run. Both use `parts.py` to turn each table into an object.
"""
