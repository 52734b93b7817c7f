"""Whole methods: each chooses the phases and the allocation."""
