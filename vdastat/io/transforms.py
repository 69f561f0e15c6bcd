"""What splines, polynomials and scalings learned, between the file's terms and formulaic's.

If formulaic changes how it keeps its state, only this file changes, and not the format.
"""

from typing import Any

import numpy as np

from vdastat.io.fields import require

# For each kind, the name in the file of each entry of formulaic's state.
_NAMES = {
    "b_spline": {"lower_bound": "lower", "upper_bound": "upper", "knots": "knots"},
    "cubic_spline": {
        "lower_bound": "lower",
        "upper_bound": "upper",
        "knots": "knots",
        "constraints": "constraints",
        "cyclic": "cyclic",
    },
    "natural_spline": {"knots": "knots"},
    "unchanged": {"unchanged": "unchanged"},
    "polynomial": {"alpha": "centers", "norms2": "squared_norms"},
    "scaling": {"center": "center", "scale": "scale", "ddof": "ddof"},
}


def to_record(call: str, state: dict[Any, Any]) -> dict[str, Any]:
    for kind, names in _NAMES.items():
        if state.keys() == names.keys():
            learned = {names[key]: value for key, value in state.items()}
            if kind == "polynomial":
                learned = {name: [v[i] for i in range(len(v))] for name, v in learned.items()}
            return {"call": call, "kind": kind, "learned": learned}
    return {"call": call, "kind": "custom", "learned": {"state": state}}


def to_state(record: dict[str, Any]) -> dict[Any, Any]:
    kind, learned = record["kind"], record["learned"]
    if kind == "custom":
        return dict(learned["state"])
    for value in learned.values():
        is_numeric = value is None or np.asarray(value).dtype.kind in "biuf"
        require(is_numeric, f"what {record['call']} learned is not numbers")
    state = {key: learned[name] for key, name in _NAMES[kind].items()}
    if kind == "polynomial":
        return {key: dict(enumerate(by_degree)) for key, by_degree in state.items()}
    return state
