from rismec_env.files.members import naming_file  # FORWARD  # noqa: F401
