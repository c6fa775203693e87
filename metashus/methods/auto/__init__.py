"""`Auto`, the method that tunes itself, and the map of basins and the target that it uses."""
