"""Predictors that compare a row with landmarks, which are some of the training rows."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from vdastat.array_types import Bools, Floats, Ints
from vdastat.matrices import dense
from vdastat.solver.problem import Path, Scaling


@dataclass(frozen=True)
class KernelBasis:
    """The landmarks, and a kernel for each run."""

    columns: Ints  # (u,) the design columns that any run reads, ascending
    landmarks: Floats  # (landmarks, u) on the solver's scale
    inputs: Bools  # (runs, u) which of them each run reads
    gamma: Floats  # (runs,)
    degree: Ints  # (runs,) 0 for the Gaussian kernel

    def similarities(self, run: int, scores: Floats) -> Floats:
        """Of rows to the landmarks, given the rows on the run's own inputs: (rows, landmarks).

        The Gaussian kernel is exp(-gamma |x - z|^2). The polynomial one is
        ((1 + gamma x'z) / 2)^degree, where the 2 keeps its values near 1.
        """
        landmarks, gamma = self.landmarks[:, self.inputs[run]], self.gamma[run]
        values = scores @ landmarks.T
        if self.degree[run]:
            return ((1 + gamma * values) / 2) ** self.degree[run]
        values *= 2
        values -= (scores**2).sum(axis=1)[:, None]
        values -= (landmarks**2).sum(axis=1)
        return np.exp(gamma * np.minimum(values, 0, out=values), out=values)


@dataclass(frozen=True)
class KernelPredictor:
    """Coordinates `intercept + similarities @ slopes`."""

    basis: KernelBasis
    is_read: Bools  # over the basis's columns
    center: Floats
    gain: Floats
    slopes: dict[int, Floats]  # for each run, (landmarks, its points * m)
    intercept: Floats

    @classmethod
    def of(cls, path: Path, run_of_point: Ints, basis: KernelBasis, scaling: Scaling) -> Self:
        n_landmarks, runs = len(basis.landmarks), np.unique(run_of_point).tolist()
        slopes = path.dense_slopes(n_landmarks).transpose(1, 0, 2)
        by_run = {run: slopes[:, run_of_point == run].reshape(n_landmarks, -1) for run in runs}
        is_read = basis.inputs[runs].any(axis=0)
        center, gain = scaling.center[basis.columns[is_read]], scaling.gain[basis.columns[is_read]]
        return cls(basis, is_read, center, gain, by_run, path.intercepts.ravel())

    @property
    def columns(self) -> Ints:
        return self.basis.columns[self.is_read]

    @property
    def width(self) -> int:
        return max(len(self.basis.landmarks), len(self.intercept), len(self.center))

    def coordinates(self, block: Any) -> Floats:
        scores, basis = (dense(block) - self.center) * self.gain, self.basis
        parts = [
            basis.similarities(run, scores[:, basis.inputs[run, self.is_read]]) @ slopes
            for run, slopes in self.slopes.items()
        ]
        return np.hstack(parts) + self.intercept
