"""Every choice that turns on the size of the data. It is made once, and the folds follow it."""

from dataclasses import dataclass

_MANY_CASES = 500  # from here the held-out score is a smooth curve, and few candidates will do
_VERY_MANY_CASES = 1000
_CASES_PER_CLASS = 20  # on average, to estimate a decision rule with many parameters


@dataclass(frozen=True)
class Plan:
    n_cases: int
    n_columns: int
    n_classes: int

    @property
    def has_many_cases(self) -> bool:
        return self.n_cases >= _MANY_CASES

    @property
    def is_wide(self) -> bool:
        return self.n_columns > self.n_cases

    @property
    def has_large_classes(self) -> bool:
        return self.n_cases >= _CASES_PER_CLASS * self.n_classes

    @property
    def n_folds(self) -> int:
        """For `cv="auto"`. The more cases there are, the fewer folds it takes to choose."""
        if self.n_cases >= _VERY_MANY_CASES:
            return 3
        return 5 if self.has_many_cases else 10
