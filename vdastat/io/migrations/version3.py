"""The migration from format version 3, whose result is then checked like any other file.

Version 3 had no list of steps, and worked out two corrections each time that it predicted. Both are
written out here, so that the model predicts as it did.
"""

from typing import Any

import numpy as np

from vdastat.array_types import Array
from vdastat.io.archive import ArchiveReader
from vdastat.io.design_section import read_design
from vdastat.io.fields import Source
from vdastat.io.schema import MODEL
from vdastat.weights import Weights

_RENAMED = {
    "candidates": {"constants": "lambdas"},
    "scores": {"sharpness": "inverse_temperature"},
    "held_out": {"surprise": "nonconformity", "strangeness": "class_distance"},
    "transfer": {
        "sharpness": "inverse_temperature",
        "sharpness_within": "inverse_temperature_within",
        "surprise": "nonconformity",
    },
    "adaptation": {"mix_doubt": "mix_se"},
}
_NEW_OPTIONS: dict[str, Any] = {"preprocess": None, "value_kinds": [], "study_column": None}
_NEW_IN_TRANSFER = dict.fromkeys(
    ["confusion", "within_weights", "was_adapted", "confusion_adapted"]
) | {"keeps_shares": False}
_OF_RULE = ["prior", "costs", "positive", "cut_off", "asked", "log_odds", "min_probability"]
_OF_RULE += ["min_typicality", "parent_of"]


def migrate(model: Any, archive: ArchiveReader) -> dict[str, Any]:
    model = dict(model)
    for section, names in _RENAMED.items():
        old = model[section]
        model[section] = old and {names.get(key, key): value for key, value in old.items()}
    normalization, scores = model.pop("normalization"), dict(model["scores"])
    is_extreme, optimism = scores.pop("is_extreme"), scores.pop("optimism")
    design, own_terms = _source_design(model["design"], normalization, archive)
    misses = _extra_misses(model, optimism, archive)
    return model | {
        "options": model["options"]
        | _NEW_OPTIONS
        | {"normalization": normalization and normalization["method"]},
        "design": design,
        "rule": dict.fromkeys(_OF_RULE) | {"parents": []},
        "reference": model["reference"] and _reference(model["reference"], archive),
        "transfer": model["transfer"] and model["transfer"] | _NEW_IN_TRANSFER,
        "adaptation": model["adaptation"] and model["adaptation"] | {"anchors": None},
        "fingerprints": [own | {"center": None, "spread": None} for own in model["fingerprints"]],
        "preprocessing": _preprocessing(model, design, own_terms, normalization, archive),
        "scores": scores | {"floor": archive.add(_floor(model, is_extreme, archive))},
        "held_out": model["held_out"]
        and model["held_out"] | {"extra_misses": misses, "study": None},
    }


def _reference(section: Any, archive: ArchiveReader) -> Any:
    """Version 3 allowed for no covariates."""
    slopes = np.empty((0, len(archive.array(section["columns"]))))
    none = {
        "covariates": np.empty(0, np.int64),
        "covariate_means": np.empty(0),
        "covariate_slopes": slopes,
    }
    return section | {name: archive.add(values) for name, values in none.items()}


def _source_design(
    design: Any, normalization: Any, archive: ArchiveReader
) -> tuple[Any, Array | None]:
    """The design of every term that is read, and which of them are the model's if not all.

    A model that was refitted on its stable terms still normalises over all the measurements.
    """
    if normalization is None or design["inputs"] is None:
        return design, None
    is_own, is_normalized = archive.array(design["inputs"]), archive.array(normalization["inputs"])
    terms = dict(zip(np.flatnonzero(is_normalized), normalization["names"], strict=True))
    terms |= dict(zip(np.flatnonzero(is_own), design["terms"], strict=True))
    is_read = is_own | is_normalized
    wider = {"terms": [terms[place] for place in sorted(terms)], "inputs": archive.add(is_read)}
    return design | wider, is_own[is_read]


def _preprocessing(
    model: Any, section: Any, own_terms: Array | None, normalization: Any, archive: ArchiveReader
) -> dict[str, Any]:
    field, source = MODEL.fields["design"], Source(archive)
    field.check(section, source, "model.design")
    design, _ = read_design(field.read(section, source, "model.design"), {})
    term_of_column, impute, steps = design.term_of_column, model["options"]["impute"], {}
    if normalization is not None:
        is_normalized, method = archive.array(normalization["inputs"]), normalization["method"]
        if design.inputs is not None:
            is_normalized = is_normalized[design.inputs]
        steps["row normalization"] = {
            **{key: normalization[key] for key in ("mean", "variance", "varies", "is_expected")},
            "method": method,
            "columns": archive.add(np.flatnonzero(is_normalized[term_of_column])),
            "most_missing_in_training": 0.0,
            "refuses_thin_rows": not impute and method != "ratio",
            "refuses_flat_rows": False,
            "largest_z": None,
        }
    if len(model["rows"]["study_labels"]) > 1:
        steps["study offsets"] = {}
    if impute:
        means = np.zeros(len(term_of_column))
        own = slice(None) if own_terms is None else own_terms[term_of_column]
        means[own] = archive.array(model["scaling"]["center"])
        steps["mean imputation"] = {"means": archive.add(means)}
    return {
        "n_columns_read": len(term_of_column),
        "own_terms": None if own_terms is None else archive.add(own_terms),
        "steps": [{"name": name, "learned": learned} for name, learned in steps.items()],
    }


def _weights(model: Any, archive: ArchiveReader) -> Weights:
    rows = model["rows"]
    copies = rows["copies"] and archive.array(rows["copies"])
    of_class = np.ones(len(model["classes"]["labels"]))  # They do not change the count of cases.
    fitting, describing = archive.array(rows["weights"]), archive.array(rows["case_weights"])
    return Weights(fitting, describing, of_class, copies)


def _floor(model: Any, is_extreme: Any, archive: ArchiveReader) -> Array:
    """Each point's least probability, which was above 0 if held-out rows had got extreme ones."""
    if is_extreme is None or model["options"]["decision"] == "linear":
        return np.zeros(len(archive.array(model["scores"]["rule"])))
    weights, k = _weights(model, archive), len(model["classes"]["labels"])
    return np.asarray(archive.array(is_extreme) / ((weights.n_cases(weights.used) + 2) * k))


def _extra_misses(model: Any, optimism: float, archive: ArchiveReader) -> float:
    """The rows that prediction sets counted as missed, for wide data, groups and tuning."""
    if model["scores"]["times_wrong"] is None:
        return 0.0
    weights, groups = _weights(model, archive), model["rows"]["cv_groups"]
    used = weights.used
    n_units = len(used) if groups is None else len(np.unique(archive.array(groups)[used]))
    n_columns = len(archive.array(model["scaling"]["center"]))
    return float(min(2 * n_columns / n_units, 1) + (groups is not None) + optimism * len(used) / 3)
