"""The check with which commands and the service start: that every library which we bind can be called."""


def require_bindings() -> None:
    """Raise `BindingError` unless every library can be called."""
    from workers.codecs.bindings import charls, libjxl
    from workers.codecs.inspection import libjpeg

    for each in (charls, libjxl, libjpeg):
        each.library()
