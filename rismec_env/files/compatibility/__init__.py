"""Readers that exist only because a release promised to read their formats. No library does. Add none."""
