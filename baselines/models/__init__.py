"""Solvers for any `Model`. They know it only through its variables, its objective and its constraints."""
