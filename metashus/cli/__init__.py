"""The ``metashus`` command line.

`main.py` defines the commands and their options. The other files do the work of the longer
commands. None of them does numerical work: they call the rest of the package.
"""
