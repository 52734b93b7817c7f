"""Scoring policies and solvers on shared draws: running the methods, their statistics, and the reports."""
