from rismec_env.files.channel_flags import LinksLike  # FORWARD  # noqa: F401
