"""One module for each command. Heavy libraries load inside `run`, so that help and refusals are quick."""
