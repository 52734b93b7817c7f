from rismec_env.files.draw_numbers import refuse_shuffled_numbering  # FORWARD  # noqa: F401
