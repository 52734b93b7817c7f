from rismec_env.files.channel_flags import AxesLike, declared_axes  # FORWARD  # noqa: F401
