"""Choosing the phases."""
