"""The migration from format version 4.

Its probabilities had a temperature and no intercepts, and its interactions were plain products. It
had one block of measurements, which its options described.
"""

from typing import Any

import numpy as np

from vdastat.design.blocks import TOTAL
from vdastat.design.columns import CT_WORDS, OTHER_WORDS
from vdastat.io.archive import ArchiveReader
from vdastat.io.design_section import read_design
from vdastat.io.fields import Source
from vdastat.io.schema import MODEL

_OF_BLOCK = ("preprocess", "value_kinds", "normalize", "normalization", "why_normalized")
_RENAMED = {"kinds": "trained", "other_kinds": "others", "kind": "value_kind"}
_BLOCK_STEPS = ("row kinds", "log counts", "detection limits", "row normalization")


def migrate(model: Any, archive: ArchiveReader) -> dict[str, Any]:
    n_points, n_classes, _ = archive.header(model["scores"]["confusion"])[0]
    options = {name: value for name, value in model["options"].items() if name not in _OF_BLOCK}
    return dict(model) | {
        "options": options | {"has_hierarchy": False, "findings": []},
        "blocks": [_block(model, archive)],
        "members": None,
        "folds": [fold | {"is_rebalanced": False} for fold in model["folds"]],
        "effects": [],
        "panel": model["panel"] and model["panel"] | {"quotas": None, "block_of_term": None},
        "rows": model["rows"] | {"lacks": None},
        "preprocessing": model["preprocessing"]
        | {"steps": _steps(model["preprocessing"]["steps"])},
        "scores": model["scores"] | {"intercepts": archive.add(np.zeros((n_points, n_classes)))},
        "transfer": model["transfer"]
        and model["transfer"] | {"intercepts": None, "mix_changes": None},
    }


def _block(model: Any, archive: ArchiveReader) -> dict[str, Any]:
    """The plain terms were its measurements, but for those of the model that were unpenalised."""
    field, source, options = MODEL.fields["design"], Source(archive), model["options"]
    field.check(model["design"], source, "model.design")
    design, _ = read_design(field.read(model["design"], source, "model.design"), {})
    own_terms, groups = model["preprocessing"]["own_terms"], model["groups"]
    terms = np.arange(len(design.terms))
    terms = terms if own_terms is None else terms[archive.array(own_terms)]
    is_measured = design.is_plain.copy()
    is_measured[terms] &= (
        archive.array(groups["factor"])[archive.array(groups["group_of_term"])] > 0
    )
    return {
        "name": None,
        "preprocess": options["preprocess"],
        "normalize": options["normalization"],
        "undetected": [],
        "terms": archive.add(terms),
        "columns": archive.add(np.flatnonzero(is_measured[design.term_of_column])),
        "value_kinds": options["value_kinds"],
        "why_normalized": options["why_normalized"],
        "total_name": TOTAL,
        "has_other_totals": False,
    }


def _steps(old: Any) -> list[dict[str, Any]]:
    steps = []
    for step in old:
        name = step["name"]
        learned = {_RENAMED.get(key, key): value for key, value in step["learned"].items()}
        if name in _BLOCK_STEPS:
            learned["block"] = 0
        if name == "log counts":
            learned["total_name"] = TOTAL
        if name == "detection limits":
            learned["floors_by_study"] = None
        if name == "study offsets":
            learned = {"column": None, "labels": [], "offsets": None}
        steps.append({"name": name, "learned": learned})
        if name == "detection limits":
            words = {"words": [*OTHER_WORDS, *CT_WORDS], "codes": [], "is_zero": False}
            own = {"block": 0, "columns": learned["columns"], **words}
            steps.insert(0, {"name": "not detected", "learned": own})
    return steps
