"""The ``metashus`` command line.

`main.py` defines the short commands, and each longer command has a file of its own.
None of them does numerical work: they call the rest of the package.
"""
