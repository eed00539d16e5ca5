"""The one exception and the one warning that spectralx raises."""

import os
import sys
import warnings


class InputError(ValueError):
    """Bad input. The message names the cause, the place and the remedy."""


class SpectralWarning(UserWarning):
    """A reason to doubt a result. Each cause is reported once per call."""


def warn(message: str) -> None:
    """Issue a `SpectralWarning` that points at the first caller outside this package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SpectralWarning, stacklevel=level)
