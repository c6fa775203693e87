"""Plots, HTML reports and animations. They take plain data, and never a `Run`."""
