"""Drivers: they join the parts into a compiled loop, run it in chunks, and save it."""
