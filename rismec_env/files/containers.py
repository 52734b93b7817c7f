from rismec_env.files.arrays import READ_SUFFIXES as READERS  # FORWARD  # noqa: F401
