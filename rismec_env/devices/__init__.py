"""From the 2K power gains to bits and joules. Nothing here knows about phases.

`device` is one record of `Scenario.records`. The formulas run in compiled code, and on NumPy arrays of records.
"""
