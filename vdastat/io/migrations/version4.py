"""The migration from format version 4.

Its probabilities had a temperature and no intercepts, and its interactions were plain products.
"""

from typing import Any

import numpy as np

from vdastat.io.archive import ArchiveReader


def migrate(model: Any, archive: ArchiveReader) -> dict[str, Any]:
    n_points, n_classes, _ = archive.header(model["scores"]["confusion"])[0]
    return dict(model) | {
        "options": model["options"] | {"has_hierarchy": False},
        "scores": model["scores"] | {"intercepts": archive.add(np.zeros((n_points, n_classes)))},
        "transfer": model["transfer"] and model["transfer"] | {"intercepts": None},
    }
