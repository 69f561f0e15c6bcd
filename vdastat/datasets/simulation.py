"""The simulated examples of Wu and Lange (2010)."""

import numpy as np
import pandas as pd

from vdastat.array_types import Floats, Ints
from vdastat.errors import VDAError, check_count, check_number

# Rows, columns and true predictors of each example, as in the paper.
_SIZES = {
    "toy": (300, 1, 1),
    "1": (None, 100, 2),
    "2": (60, 160, 2),
    "3": (200, 1000, 8),
    "4": (200, 1000, 5),
    "5": (200, 1000, 8),
    "6": (200, 1000, 5),
}
_LOG_ODDS = np.array([[-1, -1, -1, 0, 0, 0, 1, 1], [0, 0, 0, 1, 1, 1, -1, -1], [0] * 8])
_CORRELATED, _CORRELATION = 6, 0.8


def simulate(
    example: int | str,
    *,
    n: int | None = None,
    p: int | None = None,
    k: int | None = None,
    d: float | None = None,
    random_state: int | None = 0,
) -> pd.DataFrame:
    """Draw one of the paper's simulated data sets.

    Args:
        example: `"toy"` (section 2.2), or 1 to 6 (section 6).
        n: Rows. The default is the paper's training size.
        p: Predictors, true and noise together. The default is the paper's (160 in example 2).
        k: Classes in example 1; 4 by default.
        d: Distance of the class means from the origin in example 1; 2 by default.
        random_state: Seed. The same seed gives the same frame.

    Returns:
        A frame with the class (1, 2, ...) in `y` and the predictors in `x1`, `x2`, ...
        Its `attrs["true_predictors"]` lists those that carry the signal.

    Example:
        >>> from vdastat import datasets
        >>> datasets.simulate(2).attrs["true_predictors"]
        ['x1', 'x2']
    """
    name = str(example).removeprefix("example").strip(" _")
    if name not in _SIZES:
        raise VDAError(f"example must be 'toy' or a number from 1 to 6, not {example!r}.")
    if name != "1" and (k is not None or d is not None):
        raise VDAError("k and d belong to example 1 only; leave them out.")
    classes = 3 if name != "1" else check_count("k", 4 if k is None else k, 2)
    rows, columns, n_true = _SIZES[name]
    n = check_count("n", (rows or 20 * classes) if n is None else n)
    p = check_count("p", columns if p is None else p, n_true)
    generator = np.random.default_rng(random_state)
    x = generator.standard_normal((n, p))
    if name in "56":
        shared = generator.standard_normal((n, 1))
        x[:, :_CORRELATED] *= np.sqrt(1 - _CORRELATION)
        x[:, :_CORRELATED] += np.sqrt(_CORRELATION) * shared
    codes: Ints
    if name in "35":
        codes = (x[:, :n_true] @ _LOG_ODDS.T + generator.gumbel(size=(n, 3))).argmax(axis=1)
    else:
        codes = np.arange(n) % classes
        x[:, :n_true] += _class_means(name, classes, check_number("d", 2 if d is None else d))[
            codes
        ]
    names = [f"x{j + 1}" for j in range(p)]
    frame = pd.concat([pd.DataFrame({"y": codes + 1}), pd.DataFrame(x, columns=names)], axis=1)
    frame.attrs["true_predictors"] = names[:n_true]
    return frame


def _class_means(name: str, k: int, d: float) -> Floats:
    if name == "toy":
        return np.array([[-4.0], [0.0], [4.0]])
    if name == "1":
        angles = 2 * np.pi * np.arange(k) / k
        return d * np.column_stack([np.cos(angles), np.sin(angles)])
    if name == "2":
        return np.asarray(np.sqrt(2) * np.array([[1, 1], [-1, -1], [1, -1]]))
    return np.column_stack([[0.5, -0.5, 0.5], [0.5, -0.5, -0.5], np.eye(3)])
