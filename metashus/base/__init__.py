"""The lowest layer of the package: errors, argument checks, units, grids and text files.

Every other layer may import these modules. They know nothing about sampling methods.
"""
