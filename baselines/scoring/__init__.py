"""Scoring policies and solvers on shared draws."""
