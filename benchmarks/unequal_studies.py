"""Simulated collections of studies that differ in size, in their mix of classes and in age."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

N_GENES = 30


@dataclass(frozen=True)
class Collection:
    n_studies: int
    effect: float  # the shift of five genes, in SDs. It varies by a quarter between studies.
    has_age: bool  # The genes then rise with age, and each study has its own mean age.

    def __str__(self):
        return (
            f"{self.n_studies} studies, {'signal' if self.effect else 'noise'}"
            + ", age" * self.has_age
        )

    @property
    def options(self):
        age = {"penalty_factor": {"age": 0}} if self.has_age else {}
        return {"study": "study", "n_terms": 5, "cv": 2, "n_jobs": 1, **age}

    def rows(self, lab, n=None, seed=0):
        """Of one lab, which is a tuple of numbers. By default, as many as its study has."""
        own, generator = np.random.default_rng(lab), np.random.default_rng([*lab, seed, 1])
        size, share = int(np.clip(own.lognormal(np.log(70), 0.7), 24, 400)), own.uniform(0.15, 0.85)
        codes = (np.arange(n or size) < round(share * (n or size))).astype(int)
        age = generator.normal(own.normal(55, 10), 6, len(codes))
        x = generator.standard_normal((len(codes), N_GENES)) + own.normal(0, 0.5, N_GENES)
        x[:, :5] += self.effect * own.normal(1, 0.25) * codes[:, None]
        x[:, 2:8] += self.has_age * 0.1 * (age - 55)[:, None]
        frame = pd.DataFrame(x).add_prefix("g").assign(y=codes, study=lab[-1])
        return frame.assign(age=age) if self.has_age else frame

    def draw(self, number, seed=0):
        parts = [self.rows((number, lab), seed=seed) for lab in range(self.n_studies)]
        return pd.concat(parts, ignore_index=True)


COLLECTIONS = [
    Collection(n_studies, effect, has_age=(place + bool(effect)) % 2 == 1)
    for place, n_studies in enumerate((2, 3, 4, 5, 8))
    for effect in (0.0, 1.0)
]
