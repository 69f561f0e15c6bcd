import inspect
import pkgutil

import numpy as np
import pytest
from helpers import run_python

import vdastat
from vdastat import Penalty, PenaltyPath, VDAError, datasets, vda


@pytest.mark.parametrize("penalty", ["lasso+euclidean", "auto"])
def test_khans_test_tumours_are_classified(khan, penalty):
    test = datasets.load("khan_test")
    assert (vda("tumor ~ .", khan, penalty).predict(test) != test["tumor"]).sum() <= 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "laso"}, "Did you mean 'lasso'"),
        ({"penalty": 0.1}, "Penalty"),
        ({"metric": "roc"}, "metric='roc'"),
        ({"cv": 1}, "cv must be"),
        ({"cv": 2.5}, "cv must be"),
        ({"cv": 500}, "only 90 rows"),
        ({"cv": [0, 1]}, "2 values for 90 rows"),
        ({"cv": []}, "0 values for 90 rows"),
        ({"cv": np.zeros(90)}, "no training rows"),
        ({"cv": "ten"}, "neither 'auto' nor a column"),
        ({"cv": False, "choose": "1se"}, "need cross-validation"),
        ({"cv": np.arange(90) % 2, "cv_repeats": 2}, "cv_repeats"),
        ({"cv": np.arange(90) % 2, "cv_groups": "site"}, "both sides"),
        ({"weights": -np.ones(90)}, "row 0"),
        ({"weights": "site"}, "must be numbers"),
        ({"weights": "cont"}, "Did you mean 'count'"),
        ({"class_weight": {"AMl": 2}}, "'AMl'"),
        ({"penalty_factor": {"ag": 0}}, "Did you mean 'age'"),
        ({"penalty_factor": {"age": -1}}, "at least 0"),
        ({"penalty_factor": [0] * 5}, "no path to follow"),
        ({"groups": {"a": ["AGE"], "b": []}}, "No member of any group.*Did you mean 'age'"),
        ({"epsilon": 0}, "epsilon"),
        ({"epsilon": 2}, "every dead zone"),
        ({"delta": 1}, "delta"),
        ({"delta": 0, "penalty": "lasso"}, "ridge penalty alone"),
        ({"delta": 0.1, "solver": "mm"}, "cannot fit"),
        ({"vertices": "ordered"}, "Categorical"),
        ({"tol": 0}, "tol"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"standardize": "no"}, "standardize"),
        ({"random_state": "a"}, "random_state"),
    ],
)
def test_bad_options_name_themselves(clinic, options, message):
    with pytest.raises(VDAError, match=message):
        vda("y ~ .", clinic, **options)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Penalty(-1),
        lambda: Penalty(np.nan),
        lambda: Penalty([]),
        lambda: PenaltyPath(0, 0, 0),
        lambda: PenaltyPath(min_ratio=2),
    ],
)
def test_bad_penalties_are_refused(make):
    with pytest.raises(VDAError, match="Penalty"):
        make()


def test_a_misspelt_option_gets_the_nearest(clinic):
    with pytest.raises(TypeError, match="Did you mean 'weights'"):
        vda("y ~ .", clinic, weight="count")


def test_every_option_is_documented():
    assert all(
        f"\n    {name}: " in inspect.getdoc(vda) for name in inspect.signature(vda).parameters
    )


def test_the_public_names_are_deliberate():
    assert all(hasattr(vdastat, name) for name in vdastat.__all__)
    assert {name for name in dir(vdastat.VDAResults) if not name.startswith("_")} == {
        *["classes", "vertices", "nobs", "penalty", "decision", "objective", "gap", "converged"],
        *["params", "coef", "selected", "selection_table", "path", "at", "summary", "save"],
        *["predict", "predict_proba", "transform", "assess", "infer", "stability", "plot"],
        *["plot_path", "plot_cv", "plot_vertices", "plot_coef", "plot_confusion"],
        *["markers", "substitutes", "plot_size", "equation", "explain", "predict_set"],
        *["typicality", "report", "plot_heatmap", "plot_explain", "group_table"],
        *["adapt", "study_table", "plot_studies", "update", "formula", "cv_error", "export"],
        *[
            "with_rule",
            "block_table",
            "effects",
            "plot_effects",
            "plot_nomogram",
            "coef_path",
            "permutation_test",
            "learning_curve",
        ],
    }


def test_heavy_packages_load_only_on_use():
    code = """
import sys, vdastat
heavy = {"numba", "formulaic", "matplotlib", "statsmodels", "sklearn", "tabulate", "tqdm", "dask"}
print(sorted(heavy & set(sys.modules)))
vdastat.vda("cultivar ~ .", vdastat.datasets.load("wine"))
print(sorted(heavy & set(sys.modules)))
"""
    assert run_python(code).stdout.splitlines() == ["[]", "['formulaic', 'numba']"]


@pytest.mark.parametrize(
    "path",
    [
        "report.assessment.Assessment",
        "report.assessment.Validation",
        "report.comparison.Comparison",
        "report.document.Report",
        "report.inference.Inference",
        "results.nested.CVResults",
        "results.stability.StabilityResults",
    ],
)
def test_classes_are_still_where_a_released_reference_showed_them(path):
    assert pkgutil.resolve_name(f"vdastat.{path}").__name__ == path.split(".")[-1]
