"""Errors, argument checks, units, grids and text: the layer that knows nothing of sampling."""
