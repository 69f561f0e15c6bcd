"""The package's error and warning types, and helpers for wording them."""

import difflib
import numbers
import os
import re
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from types import FrameType

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep
_FEW_NAMES = 50
ALL = 1000  # a limit for `listing`, for names that each need mending


class VDAError(ValueError):
    """Bad input. The message names the column, value or argument, and the way out."""


class VDAWarning(UserWarning):
    """The call went through, but something about it deserves a look."""


class ConvergenceWarning(VDAWarning):
    """A fit stopped before its duality gap reached `tol`."""


def warn(message: str, category: type[Warning] = VDAWarning) -> None:
    """Warn at the first line outside this package, which is the user's own call."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_of_all(findings: Iterable[str]) -> None:
    """Of each that is not empty."""
    for finding in filter(None, findings):
        warn(finding)


def plain(value: object) -> object:
    """A NumPy scalar as the Python value that users would type."""
    return value.item() if getattr(value, "shape", None) == () else value  # type: ignore[attr-defined]


def listing(values: Iterable[object], limit: int = 5) -> str:
    """The first few values, quoted, with a count of the rest."""
    items = list(values)
    shown = ", ".join(repr(plain(item)) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"


def suggestion(name: object, known: Iterable[object], cutoff: float = 0.5) -> str:
    """A sentence naming the nearest known name, or nothing when none is near."""
    by_folded = {str(option).casefold(): str(option) for option in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=cutoff)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def spelling(name: object) -> str:
    """What is left of a name without its case and its kind of punctuation."""
    return re.sub(r"[\W_]", "_", str(name).strip(" \t\ufeff\xa0").casefold())


def name_suggestion(name: object, known: Sequence[object], *, typos: bool = True) -> str:
    """As `suggestion`, for names from the data, where a near name is often another gene.

    Another way to write the same name is always offered. A near one is offered only among a few
    plain lower-case words.
    """

    def is_plain(text: object) -> bool:
        return bool(re.fullmatch(r"[a-z_ .]+", str(text)))

    if same := [option for option in known if spelling(option) == spelling(name)]:
        return f" Did you mean {plain(same[0])!r}?"
    if typos and is_plain(name) and len(known) <= _FEW_NAMES:
        return suggestion(name, filter(is_plain, known), cutoff=0.7)
    return ""


def is_auto(value: object) -> bool:
    """Whether an argument that may also be an array is the word "auto"."""
    return isinstance(value, str) and value == "auto"


def check_choice(argument: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise VDAError(
            f"{argument}={value!r} is not one of {listing(choices, len(choices))}."
            + suggestion(value, choices)
        )


def check_count(argument: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise VDAError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_number(
    argument: str, value: object, *, positive: bool = False, below: float = float("inf")
) -> float:
    """`value` as a float in [0, below), or in (0, below) when `positive`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if (number > 0 if positive else number >= 0) and number < below:
            return number
    lower = "above 0" if positive else "of at least 0"
    upper = "" if below == float("inf") else f" and below {below:g}"
    raise VDAError(f"{argument} must be a finite number {lower}{upper}, not {plain(value)!r}.")


def refuse_beside(what: str, given: Mapping[str, object]) -> None:
    """`given` says of each option that cannot go with `what` whether it was passed."""
    if clashes := [name for name, is_given in given.items() if is_given]:
        raise VDAError(f"{what}, so it cannot go with {clashes[0]}. Leave one of them out.")


def is_named(value: object, *names: str) -> bool:
    """Whether a `penalty=` argument is one of these words, however it is cased."""
    return isinstance(value, str) and value.strip().lower() in names
