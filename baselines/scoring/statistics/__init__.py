"""From results on draws to means, intervals and comparisons."""
