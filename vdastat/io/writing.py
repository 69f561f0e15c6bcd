"""A `Model` as the sections of a model file. The schema takes from each just its own fields."""

from typing import Any

from vdastat.io.design_section import design_section
from vdastat.models.model import Model


def sections_of(model: Model) -> dict[str, Any]:
    setup, tuned, candidates = model.setup, model.tuned, model.candidates
    sample, weights = setup.sample, setup.sample.weights
    basis, usage, path = candidates.basis, candidates.groups, candidates.path
    return {
        "choice": vars(model) | {"call": setup.call, "formula": setup.formula},
        "options": setup,
        "blocks": setup.blocks,
        "panel": setup.panel and vars(setup.panel) | {"separates": candidates.separates},
        "design": design_section(setup.source, setup.response),
        "preprocessing": {
            "n_columns_read": len(setup.source.term_of_column),
            "own_terms": setup.wider_design and setup.own_terms,
            "steps": [(step.name, step) for step in tuned.pipeline.steps],
        },
        "classes": vars(setup.classes) | vars(setup.geometry) | {"counts": sample.class_counts},
        "groups": setup.groups,
        "rows": vars(sample)
        | vars(sample.omitted)
        | {
            "weights": weights.fitting,
            "case_weights": weights.describing,
            "class_weights": weights.of_class,
            "copies": weights.copies,
        },
        "folds": sample.splits,
        "scaling": candidates.scaling,
        "candidates": vars(candidates)
        | vars(path)
        | {"features": path.columns, "run": candidates.run_of_point},
        "members": candidates.members,
        "kernel": basis and vars(basis) | {"name": setup.kernel},
        "group_usage": usage and vars(usage) | {"frequency": tuned.group_frequency},
        "rules": [vars(rule) | {"name": name} for name, rule in tuned.rules.items()],
        "scores": vars(tuned.scores) | vars(tuned),
        "profile": tuned.profile,
        "held_out": tuned.held_out,
        "reference": tuned.reference,
        "transfer": tuned.transfer,
        "adaptation": model.adaptation,
        "rule": model.rule,
        "effects": model.effects,
        "fingerprints": model.fingerprints,
    }
