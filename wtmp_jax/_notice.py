"""The one kind of warning that the library gives."""

import warnings


class ChannelWarning(UserWarning):
    """The input was read, but a prediction from it may not be what you expect."""


def warn(message: str) -> None:
    warnings.warn(message, ChannelWarning, stacklevel=5)
