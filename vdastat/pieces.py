"""Large arrays are worked on a piece at a time, so that temporaries stay small."""

from collections.abc import Iterator

# 2 MB of float64: enough to hide Python's overhead, and small enough to stay in the cache.
PIECE_ENTRIES = 1 << 18


def pieces(count: int, width: int = 1) -> Iterator[slice]:
    """Ranges that cover `count` lines of `width` entries each."""
    step = max(PIECE_ENTRIES // max(width, 1), 1)
    for first in range(0, count, step):
        yield slice(first, min(first + step, count))
