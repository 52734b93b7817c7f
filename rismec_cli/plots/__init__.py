"""Plots. They draw on plain figures, so they need no display."""
