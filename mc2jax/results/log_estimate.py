"""What counts, normalisers and probabilities return."""

import math
from typing import NamedTuple


class LogEstimate(NamedTuple):
    """An estimate of a positive quantity, such as a count or a volume, by its logarithm.

    Attributes:
        log_value: The natural logarithm of the estimate.
        standard_error: That logarithm's standard error. While small, it is the relative error.

    Example:
        >>> round(LogEstimate(log_value=math.log(1000), standard_error=0.01).value)
        1000
    """

    log_value: float
    standard_error: float

    @property
    def value(self) -> float:
        """The quantity itself, or infinity if it is too large for a float."""
        if self.log_value >= 709:
            return math.inf
        value = math.exp(self.log_value)
        # An exact count gets back the digits that the logarithm lost.
        is_whole = self.standard_error == 0 and math.isclose(value, round(value), rel_tol=1e-14)
        return float(round(value)) if is_whole else value

    def interval(self, sigmas: float = 3.0) -> tuple[float, float]:
        """Form a confidence interval for the quantity, symmetric on the log scale.

        Args:
            sigmas: How many standard errors to go down and up.

        Returns:
            The low and the high end, for the quantity itself and not its logarithm.

        Example:
            >>> [round(end) for end in LogEstimate(math.log(1000), 0.01).interval(2)]
            [980, 1020]
        """
        low, high = (self.log_value + side * sigmas * self.standard_error for side in (-1, 1))
        return self._replace(log_value=low).value, self._replace(log_value=high).value


class NearOptimalCount(LogEstimate):
    """A count within a margin of the optimum. It still unpacks as two numbers.

    Attributes:
        level_source: The optimum, who found it and who proved it, or its bound if it is not proved.
    """

    level_source: str = ""
