from rismec_env.files.decision_file import read_decisions  # FORWARD  # noqa: F401
