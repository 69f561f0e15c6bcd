"""Every choice that turns on the size of the data. It is made once, and the folds follow it."""

from dataclasses import dataclass

_MANY_CASES = 500  # from here the held-out score is a smooth curve, and few candidates will do
_CASES_PER_CLASS = 20  # on average, to estimate a decision rule with many parameters


@dataclass(frozen=True)
class Plan:
    n_cases: int
    n_rows: int  # fewer, if whole-number weights make copies
    n_columns: int
    n_classes: int
    has_studies: bool = False  # several; a curved rule would not survive the move to another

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
        """For `cv="auto"`. Fewer do with many rows; copies share a fold, so they do not count."""
        if self.n_rows < _MANY_CASES:
            return 10
        return 5 if self.n_rows < 2 * _MANY_CASES else 3
