"""What `adapt` found out about a cohort."""

from dataclasses import dataclass

from vdastat.array_types import Floats, Ints


@dataclass(frozen=True)
class Adaptation:
    n_rows: int
    n_labelled: int
    scale: float  # common to all the measurements
    shifts: Floats  # of the model's columns, in SDs within classes; 0 for a covariate
    mix: Floats  # the classes' estimated shares
    mix_doubt: Floats  # their standard errors, from not knowing the shift
    absent: Ints  # the model's columns that the cohort lacked
    errors: Floats  # (2,) modelled with and without those
