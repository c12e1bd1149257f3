"""What `tune` is asked for: a field to maximize or minimize, and requirements on others."""

from typing import Any, NamedTuple

import numpy as np

DEFAULT_RUNS = 500  # the fresh markets in which a report judges the offer that was found


class Requirement(NamedTuple):
    """A bound on a field's mean over the markets."""

    field: str
    at_least: bool  # or else at most
    bound: float

    def __str__(self) -> str:
        return f"{self.field}{'>=' if self.at_least else '<='}{self.bound:.15g}"

    def with_margin(self, margin: float) -> "Requirement":
        """This requirement, made stricter by so much."""
        return self._replace(bound=self.bound + margin if self.at_least else self.bound - margin)

    def shortfall(self, means: Any, margins: Any = 0) -> Any:
        """By how much each mean fails to clear the bound by its margin: 0 if it clears it, and infinity for NaN."""
        surplus = means - self.bound if self.at_least else self.bound - means
        missing = np.fmin(margins - surplus, np.inf)  # of a NaN and a number, this takes the number
        return np.where(missing > 1e-10 * abs(self.bound), missing, 0)  # a mean of equal values may be a digit off


class Goal(NamedTuple):
    """The field that `tune` maximizes or minimizes, and the requirements that an offer must meet."""

    field: str
    percentile: float | None = None  # if given, this percentile of the runs' values is aimed at, and not their mean
    minimize: bool = False
    requirements: tuple[Requirement, ...] = ()

    @property
    def statistic(self) -> str:
        return "mean" if self.percentile is None else f"percentile {self.percentile:g}"

    def __str__(self) -> str:
        what = f"mean {self.field}" if self.percentile is None else f"{self.statistic} of {self.field}"
        return f"{'lowest' if self.minimize else 'highest'} {what}"

    @property
    def is_profit_alone(self) -> bool:
        """Whether the most profit is asked for, and nothing is required beside it."""
        return self.field == "operator_utility" and not (self.minimize or self.requirements)

    @property
    def fields(self) -> list[str]:
        """The goal's field, and then that of each requirement."""
        return [self.field, *(requirement.field for requirement in self.requirements)]


PROFIT = Goal("operator_utility")
