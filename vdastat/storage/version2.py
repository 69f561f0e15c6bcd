"""The migration from format version 2. It only rearranges JSON, which is then checked as usual."""

from typing import Any


def migrate(model: Any) -> dict[str, Any]:
    candidates, rows = model["candidates"], model["rows"]
    is_kernel_panel = candidates["kind"] == "kernel" and model["panel"] is not None
    return dict(model) | {
        "candidates": candidates | ({"kind": "kernel panel"} if is_kernel_panel else {}),
        # Class weights were multiplied into the rows' weights, and cannot be parted from them.
        "rows": rows
        | {"case_weights": rows["weights"], "class_weights": None}
        | {"study": None, "study_labels": []},
        "options": model["options"] | {"normalize": None, "why_normalized": ""},
        "held_out": model["held_out"] and model["held_out"] | {"rows": None},
        **dict.fromkeys(["normalization", "reference", "transfer", "adaptation"]),
        "scores": model["scores"] | {"is_extreme": None, "times_wrong": None, "optimism": 0},
        "profile": model["profile"] and model["profile"] | {"measured": None},
        "fingerprints": [model["fingerprints"]],
    }
