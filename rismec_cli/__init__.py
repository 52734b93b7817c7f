"""The `rismec` command."""
