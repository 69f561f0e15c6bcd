"""Where the classes sit: the vertices, and the dead zones around them."""

from dataclasses import dataclass

import numpy as np

from vdastat.array_types import Floats


def regular_simplex(k: int) -> Floats:
    """Equation 2.1 of Wu and Lange: k equidistant unit vectors, shape (k, k - 1)."""
    shift = -(1 + np.sqrt(k)) / (k - 1) ** 1.5
    others = shift + np.sqrt(k / (k - 1)) * np.eye(k - 1)
    return np.vstack([np.full(k - 1, 1 / np.sqrt(k - 1)), others])


def ordered_line(k: int) -> Floats:
    """k equally spaced points from -1 to 1, shape (k, 1)."""
    return np.linspace(-1.0, 1.0, k)[:, None]


def touching_radius(vertices: Floats) -> float:
    """The largest epsilon at which no two dead zones overlap."""
    return float(np.linalg.norm(vertices[0] - vertices[1]) / 2)


@dataclass(frozen=True)
class Geometry:
    """The vertices (k, m), the dead zone's radius, and the half-width of its smoothed rim."""

    vertices: Floats
    epsilon: float
    delta: float

    @property
    def margin(self) -> float:
        """How far a fitted value moves from the centre before its loss vanishes.

        Coefficients scale with it: it is 0.05 for two classes and 0.3 for ten.
        """
        return max(1 - self.epsilon, 0.0) + 0.05

    @property
    def has_wide_rim(self) -> bool:
        """Whether most of a dead zone's radius is rim, so that the loss is smooth throughout."""
        return self.delta > self.epsilon / 2

    @property
    def loss_at_centre(self) -> float:
        """The loss of a fit that knows nothing, averaged over the classes."""
        return float(self.loss(np.linalg.norm(self.vertices, axis=1)).mean())

    def _depth(self, distance: Floats) -> Floats:
        """How far into the rim a distance lies, from 0 at its inner edge to 2 at its outer one."""
        return np.minimum(np.maximum((distance - self.epsilon) / self.delta + 1, 0.0), 2.0)

    def loss(self, distance: Floats) -> Floats:
        """The epsilon-insensitive loss at each distance, with the paper's quartic rim."""
        beyond = np.maximum(distance - self.epsilon - self.delta, 0.0)
        if self.delta == 0:
            return beyond
        depth = self._depth(distance)
        return np.asarray(beyond + self.delta / 16 * depth * depth * depth * (4 - depth))

    def derivatives(self, distance: Floats) -> tuple[Floats, Floats]:
        """The smoothed loss's first and second derivatives at each distance."""
        depth = self._depth(distance)
        return depth * depth * (3 - depth) / 4, 0.75 / self.delta * depth * (2 - depth)

    def conjugate(self, slope: Floats) -> Floats:
        """The loss's convex conjugate, at slopes from 0 to 1."""
        # The distance at which the loss has a given slope is the root of a cubic.
        distance = self.epsilon + 2 * self.delta * np.sin(np.arcsin(2 * slope - 1) / 3)
        return slope * distance - self.loss(distance)
