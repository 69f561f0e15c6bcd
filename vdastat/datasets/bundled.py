"""The data sets that come with the package."""

from pathlib import Path

import pandas as pd

from vdastat.errors import check_choice

NAMES = ("glass", "khan", "khan_test", "lymphography", "wine", "zoo")

_INSTALLED = Path(__file__).parent / "files"
_IN_CHECKOUT = Path(__file__).parents[2] / "datasets"


def load(name: str) -> pd.DataFrame:
    """Read a bundled data set. Its first column is the class.

    Args:
        name: `"khan"` or `"khan_test"` (class `tumor`), `"wine"` (`cultivar`), `"glass"` or
            `"zoo"` (`type`), or `"lymphography"` (`diagnosis`).

    Example:
        >>> from vdastat import datasets
        >>> datasets.load("khan").shape
        (63, 2309)
    """
    check_choice("name", name, NAMES)
    folder = _INSTALLED if (_INSTALLED / f"{name}.csv.gz").exists() else _IN_CHECKOUT
    # The reader gives every column its own block, which slows all later work on wide frames.
    return pd.read_csv(folder / f"{name}.csv.gz").copy()
