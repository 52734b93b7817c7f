"""The version of a run's run.json. `agents` writes that file, and plots read it without loading torch."""

RUN_FORMAT_VERSION = 2
