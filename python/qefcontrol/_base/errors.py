"""The exceptions and the warning that the library raises."""

import math
import os
import sys
import warnings
from typing import Any


class ModelError(ValueError):
    """The input is no valid model or option. The message names the argument and the cause."""


class UnstableError(ValueError):
    """A system is not Hurwitz, or no controller can stabilise the plant. The message names the mode."""


class InadmissibleError(ValueError):
    """θ is too large for the cost to grow at a finite rate.

    Attributes:
        threshold: The risk threshold of the loop or, from a synthesis, the largest θ that was reached.
    """

    def __init__(self, message: str, threshold: float = math.nan) -> None:
        super().__init__(message)
        self.threshold = threshold

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.threshold)


class RequirementError(ValueError):
    """No controller was found that meets the `Requirements`.

    Attributes:
        design: The one that came nearest. It stabilises its own `problems`, and admits θ on them. The rest of a
            family has not been searched.
        unmet: The names of the requirements that it fails.
    """

    def __init__(self, message: str, design: Any = None, unmet: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.design, self.unmet = design, unmet

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.design, self.unmet)


class AccuracyWarning(UserWarning):
    """A tolerance was not reached. The message says what was."""


def warn_accuracy(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the first caller outside this package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)
