"""The migration from format version 1, whose JSON mirrored the classes of release 0.1.0.

It only rearranges JSON. The result is checked like any other file.
"""

from typing import Any

# The state that formulaic 1.2 kept for each transform, and its names in version 2.
_BOUNDS = {"lower_bound": "lower", "upper_bound": "upper", "knots": "knots"}
_TRANSFORMS = {
    "b_spline": _BOUNDS,
    "cubic_spline": _BOUNDS | {"constraints": "constraints", "cyclic": "cyclic"},
    "polynomial": {"alpha": "centers", "norms2": "squared_norms"},
    "scaling": {"center": "center", "scale": "scale", "ddof": "ddof"},
}


def migrate(model: Any) -> dict[str, Any]:
    setup, tuned = model["setup"], model["tuned"]
    sample, path = setup["sample"], tuned["path"]
    return {
        "choice": _pick(setup, "call") | _pick(model, "point chosen_by"),
        "options": _pick(setup["tuning"], "metric choose decision max_terms")
        | _pick(setup, "impute standardize solver tol seed n_jobs progress"),
        "panel": None,
        "kernel": None,
        "group_usage": None,
        "profile": None,
        "held_out": None,
        "design": _design(setup["design"], setup["response"]),
        "classes": _pick(setup["classes"], "name labels dtype ordered")
        | _pick(setup["geometry"], "vertices epsilon delta")
        | {"counts": sample["class_counts"]},
        "groups": _pick(setup["groups"], "group_of_term factor size_weight names")
        | {"further": None},
        "rows": _pick(sample, "n_given origin weights copies cv_groups")
        | _pick(sample["omitted"], "incomplete weightless imputed")
        | {"most_missing": dict(sample["omitted"]["costliest"]["items"])},
        "folds": [_pick(split, "train test repeat") for split in sample["splits"]],
        "scaling": _pick(tuned["scaling"], "center gain spread"),
        "candidates": _pick(path, "constants objective gap intercepts offsets slopes")
        | {
            "kind": "path",
            "features": path["columns"],
            "run": tuned["run_of_point"],
            "arrivals": tuned["arrivals"],
            "details": {},
        },
        "rules": [
            {"name": name} | _pick(rule, "means whiteners offsets")
            for name, rule in tuned["rules"]["items"]
        ],
        "scores": _pick(tuned["scores"], "rule sharpness mean se error error_se confusion")
        | _pick(tuned, "frequency fold_misses"),
        "fingerprints": _pick(model["fingerprints"], "columns hashes digest")
        | {"coarse": None, "tie_chance": None},
    }


def _pick(record: Any, names: str) -> dict[str, Any]:
    return {name: record[name] for name in names.split()}


def _design(design: Any, response: Any) -> dict[str, Any]:
    expressions: list[dict[str, Any]] = []

    def place(atom: Any) -> Any:
        if not isinstance(atom, dict):
            return atom
        names = {key: atom[key]["items"] for key in ("columns", "outside_names")}
        expressions.append(_pick(atom, "label code") | names)
        return len(expressions) - 1

    return _pick(design, "source inputs") | {
        "assay": None,
        "response": place(response),
        "terms": [
            list(map(place, t)) if isinstance(t, list) else place(t) for t in design["terms"]
        ],
        "encodings": [
            {"atom": place(atom)} | _encoding(encoding)
            for atom, encoding in design["encodings"]["items"]
        ],
        "expressions": expressions,
    }


def _encoding(encoding: Any) -> dict[str, Any]:
    transforms = [_transform(call, state) for call, state in encoding["state"]["items"]]
    # Its code saw floats and text, and no missing values.
    inputs = {"categories": {}, "ordered": [], "exact": {}, "sees_missing": False}
    inputs["text"] = encoding["text_inputs"]
    return _pick(encoding, "suffixes levels coding") | {"transforms": transforms, "inputs": inputs}


def _transform(call: str, state: Any) -> dict[str, Any]:
    for kind, names in _TRANSFORMS.items():
        if sorted(str(key) for key, _ in state["items"]) == sorted(names):
            learned = {names[key]: value for key, value in state["items"]}
            if kind == "polynomial":  # these were dicts by degree
                learned = {n: [v for _, v in sorted(by["items"])] for n, by in learned.items()}
            return {"call": call, "kind": kind, "learned": learned}
    return {"call": call, "kind": "custom", "learned": {"state": state}}
