"""Compiled inner loops. Each works on rows: one row for each draw, or one row shared by all."""
