"""A `Model` as the sections of a model file."""

from typing import Any

from vdastat.model.model import Model
from vdastat.model.setup import Setup
from vdastat.selection.tuning import Tuned
from vdastat.storage.design import design_section


def sections_of(model: Model) -> dict[str, Any]:
    prints = model.fingerprints
    assert prints is not None
    return {
        "choice": {"call": model.setup.call, "point": model.point, "chosen_by": model.chosen_by},
        **_setup_sections(model.setup),
        **_tuned_sections(model.tuned),
        "panel": _panel_section(model),
        "kernel": _kernel_section(model),
        "fingerprints": {
            "columns": prints.columns,
            "hashes": prints.hashes,
            "digest": prints.digest,
            "coarse": prints.coarse,
            "tie_chance": prints.tie_chance,
        },
    }


def _panel_section(model: Model) -> dict[str, Any] | None:
    if (panel := model.setup.panel) is None:
        return None
    return {
        "sizes": panel.sizes,
        "keep": panel.keep,
        "exclude": panel.exclude,
        "separates": model.candidates.separates,
    }


def _kernel_section(model: Model) -> dict[str, Any] | None:
    if (basis := model.candidates.basis) is None:
        return None
    return {
        "name": model.setup.kernel,
        "columns": basis.columns,
        "landmarks": basis.landmarks,
        "inputs": basis.inputs,
        "gamma": basis.gamma,
        "degree": basis.degree,
    }


def _setup_sections(setup: Setup) -> dict[str, Any]:
    classes, geometry, groups, sample = setup.classes, setup.geometry, setup.groups, setup.sample
    return {
        "options": {
            "metric": setup.tuning.metric,
            "choose": setup.tuning.choose,
            "decision": setup.tuning.decision,
            "max_terms": setup.max_terms,
            "impute": setup.impute,
            "standardize": setup.standardize,
            "solver": setup.solver,
            "tol": setup.tol,
            "seed": setup.seed,
            "n_jobs": setup.n_jobs,
            "progress": setup.progress,
        },
        "design": design_section(setup.design, setup.response),
        "classes": {
            "name": classes.name,
            "labels": classes.labels,
            "dtype": classes.dtype,
            "ordered": classes.ordered,
            "counts": sample.class_counts,
            "vertices": geometry.vertices,
            "epsilon": geometry.epsilon,
            "delta": geometry.delta,
        },
        "groups": {
            "group_of_term": groups.group_of_term,
            "factor": groups.factor,
            "size_weight": groups.size_weight,
            "names": groups.names,
            "further": groups.further if len(groups.further) else None,
        },
        "rows": {
            "n_given": sample.n_given,
            "origin": sample.origin,
            "weights": sample.weights.fitting,
            "case_weights": sample.weights.describing,
            "class_weights": sample.weights.of_class,
            "copies": sample.weights.copies,
            "cv_groups": sample.cv_groups,
            "incomplete": sample.omitted.incomplete,
            "weightless": sample.omitted.weightless,
            "imputed": sample.omitted.imputed,
            "most_missing": sample.omitted.costliest,
        },
        "folds": [{"train": s.train, "test": s.test, "repeat": s.repeat} for s in sample.splits],
    }


def _tuned_sections(tuned: Tuned) -> dict[str, Any]:
    candidates, scores = tuned.candidates, tuned.scores
    profile, held_out, usage = tuned.profile, tuned.held_out, candidates.groups
    path, scaling = candidates.path, candidates.scaling
    return {
        "scaling": {"center": scaling.center, "gain": scaling.gain, "spread": scaling.spread},
        "candidates": {
            "kind": candidates.kind,
            "constants": path.constants,
            "objective": path.objective,
            "gap": path.gap,
            "intercepts": path.intercepts,
            "offsets": path.offsets,
            "features": path.columns,
            "slopes": path.slopes,
            "run": candidates.run_of_point,
            "arrivals": candidates.arrivals,
            "details": candidates.details,
        },
        "rules": [
            {"name": name, "means": r.means, "whiteners": r.whiteners, "offsets": r.offsets}
            for name, r in tuned.rules.items()
        ],
        "scores": {
            "rule": scores.rule,
            "sharpness": scores.sharpness,
            "mean": scores.mean,
            "se": scores.se,
            "error": scores.error,
            "error_se": scores.error_se,
            "confusion": scores.confusion,
            "frequency": tuned.frequency,
            "fold_misses": tuned.fold_misses,
        },
        "group_usage": usage
        and {
            "points": usage.points,
            "groups": usage.groups,
            "effects": usage.effects,
            "frequency": tuned.group_frequency,
        },
        "profile": profile
        and {
            "cases": profile.cases,
            "means": profile.means,
            "variances": profile.variances,
            "above_zero": profile.above_zero,
            "at_zero": profile.at_zero,
            "reach": profile.reach,
        },
        "held_out": held_out
        and {
            "codes": held_out.codes,
            "counts": held_out.counts,
            "surprise": held_out.surprise,
            "strangeness": held_out.strangeness,
        },
    }
