from rismec_env.files.decision_file import DecisionArrays, draw_order  # FORWARD  # noqa: F401
