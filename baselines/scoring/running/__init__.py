"""Running methods on draws."""
