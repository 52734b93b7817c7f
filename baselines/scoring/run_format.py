"""Moved to reports/folders.py."""  # FORWARD: delete this file

from baselines.scoring.reports.folders import RUN_FORMAT_VERSION

__all__ = ["RUN_FORMAT_VERSION"]
