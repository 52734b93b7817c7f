"""Plots. They draw on plain figures, so they need no display."""

from rismec_env.matplotlib_setup import import_matplotlib

import_matplotlib()
