"""The plane in which to show many vertex coordinates. It depends on the model alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vdastat.array_types import Floats
from vdastat.errors import VDAError, check_count
from vdastat.models.model import Model

_STARTS = 8


@dataclass(frozen=True)
class Plane:
    directions: Floats  # (m, 2)
    names: tuple[str, str]


def plane_of(model: Model, axes: Any, classes: Any) -> Plane | None:
    """By the arguments of `plot_vertices`; None if the coordinates can be shown as they are."""
    m = model.setup.geometry.vertices.shape[1]
    if axes is not None and classes is not None:
        raise VDAError("axes and classes each choose the plane. Give one of them.")
    if axes is None and classes is None and m <= 2:
        return None
    if m == 1:
        raise VDAError("This model has one axis, so there is no plane to choose. Leave that out.")
    means, whitener = _class_means(model)
    if classes is not None:
        if isinstance(classes, str) or not np.iterable(classes) or len(set(classes)) < 2:
            raise VDAError("classes must list two or more of the model's classes.")
        means = means[sorted({model.setup.classes.position("classes", c) for c in classes})]
    # Fisher's discriminant axes, with every class counted equally.
    centred = (means - means.mean(axis=0)) @ whitener
    canonical = np.linalg.svd(centred)[2].T
    canonical *= np.where((centred @ canonical)[0] < 0, -1, 1)
    if axes is None:
        return Plane(whitener @ _widest_plane(centred, canonical), ("direction 1", "direction 2"))
    first, second = _checked_axes(axes, m)
    names = f"discriminant axis {first}", f"discriminant axis {second}"
    return Plane(whitener @ canonical[:, [first - 1, second - 1]], names)


def _checked_axes(axes: Any, m: int) -> Sequence[int]:
    numbers = [check_count("Each of axes", a) for a in axes] if np.iterable(axes) else []
    if len(numbers) != 2 or numbers[0] == numbers[1] or max(numbers) > m:
        raise VDAError(f"axes must be two different numbers from 1 to {m}, such as (1, 2).")
    return numbers


def _class_means(model: Model) -> tuple[Floats, Floats]:
    """The classes' mean coordinates, and a matrix that makes their spread round, if it is known."""
    tuned, vertices = model.tuned, model.setup.geometry.vertices
    if "linear" in tuned.rules:
        return tuned.rules["linear"].means[model.point], tuned.rules["linear"].whiteners[
            model.point, 0
        ]
    if tuned.profile is None:
        return vertices, np.eye(vertices.shape[1])
    return model.predictor.coordinates(model.profile("").means), np.eye(vertices.shape[1])


def _widest_plane(means: Floats, canonical: Floats) -> Floats:
    """The plane that keeps the nearest classes farthest apart.

    The first two discriminant axes favour pairs that are already far apart, and can hide one class
    behind another. This minimises the sum over pairs of 1 / distance^4 instead.
    """
    from scipy.optimize import minimize

    if len(means) <= 3 or not np.ptp(means, axis=0).any():
        return canonical[:, :2]
    first, second = np.triu_indices(len(means), 1)
    gaps = (means[first] - means[second]) / np.abs(means).max()

    def crowding(flat: Floats) -> tuple[float, Floats]:
        basis = flat.reshape(-1, 2)
        along = gaps @ basis @ np.linalg.inv(basis.T @ basis)
        squares = (along * (gaps @ basis)).sum(axis=1) + 1e-3
        total, outside = (squares**-2).sum(), gaps - along @ basis.T
        return np.log(total), (-4 / total * (outside.T * squares**-3) @ along).ravel()

    generator = np.random.default_rng(0)
    starts = [
        canonical[:, :2] + 0.1 * s * generator.standard_normal((len(canonical), 2))
        for s in range(_STARTS)
    ]
    fits = [minimize(crowding, start.ravel(), jac=True, method="L-BFGS-B") for start in starts]
    plane = np.linalg.qr(min(fits, key=lambda fit: round(fit.fun, 4)).x.reshape(-1, 2))[0]
    return plane @ np.linalg.svd(means @ plane)[2].T
