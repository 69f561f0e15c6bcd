"""The migration from format version 2. It only rearranges JSON, which is then checked as usual."""

import re
from typing import Any


def migrate(model: Any) -> dict[str, Any]:
    candidates, rows = model["candidates"], model["rows"]
    is_kernel_panel = candidates["kind"] == "kernel" and model["panel"] is not None
    written = re.match(r'vda\("(.*?)", data[,)]', model["choice"]["call"])
    return dict(model) | {
        "choice": model["choice"] | {"formula": written and written[1]},
        "design": _design(model["design"]),
        "candidates": candidates | ({"kind": "kernel panel"} if is_kernel_panel else {}),
        # Class weights were multiplied into the rows' weights, and cannot be parted from them.
        "rows": rows
        | {"case_weights": rows["weights"], "class_weights": None}
        | {"study": None, "study_labels": []},
        "options": model["options"]
        | {"normalize": None, "why_normalized": "", "count_column": None},
        "held_out": model["held_out"] and model["held_out"] | {"rows": None},
        **dict.fromkeys(["normalization", "reference", "transfer", "adaptation"]),
        "scores": model["scores"] | {"is_extreme": None, "times_wrong": None, "optimism": 0},
        "profile": model["profile"] and model["profile"] | {"measured": None},
        "fingerprints": [model["fingerprints"]],
    }


def _design(design: Any) -> dict[str, Any]:
    encodings = [
        encoding | {"transforms": list(map(_transform, encoding["transforms"]))}
        for encoding in design["encodings"]
    ]
    assay = design["assay"] and design["assay"] | {"obs_columns": None}
    return dict(design) | {"encodings": encodings, "assay": assay}


def _transform(record: Any) -> Any:
    """ns() with one degree of freedom learned nothing, and gave its column back."""
    is_empty = record["kind"] == "custom" and not record["learned"]["state"]["items"]
    if is_empty and record["call"].startswith("ns("):
        return record | {"kind": "unchanged", "learned": {"unchanged": True}}
    return record
