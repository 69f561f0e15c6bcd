"""Names and numbers as they are printed."""

from vdastat.array_types import Floats
from vdastat.penalty import NAMES


def shown(value: object) -> str:
    """A name or label on one line, quoted if its spaces would otherwise be lost."""
    text = str(value)
    return text if text and text == text.strip() and text.isprintable() else repr(text)


def percent(share: float) -> str:
    return "-" if share != share else f"{100 * share:.1f}%"


def counted(count: float, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def lambdas_text(lambdas: Floats) -> str:
    parts = [f"{name} {value:.4g}" for name, value in zip(NAMES, lambdas, strict=True) if value]
    return ", ".join(parts) or "none"
