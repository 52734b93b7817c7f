"""From positions, fading and phases to the 2K power gains. Nothing here knows about time or energy."""
