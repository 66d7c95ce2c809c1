"""How the library refuses an input, and how it warns of one."""

import warnings


class InputError(ValueError):
    """The input is at fault, and the message says how. Any other `ValueError` is a fault of the program."""


class ChannelWarning(UserWarning):
    """The input was read, but a prediction from it may not be what you expect."""


def warn(message: str) -> None:
    warnings.warn(message, ChannelWarning, stacklevel=5)
