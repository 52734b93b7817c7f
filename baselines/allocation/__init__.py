"""The optimal allocation at fixed phases."""
