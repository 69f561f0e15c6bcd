"""The methods text says what was done, and nothing else."""

import numpy as np
import pytest
from helpers import LIGHT, blobs

from vdastat import cross_validate, vda_matrix
from vdastat.report import methods

pytestmark = pytest.mark.filterwarnings("ignore::vdastat.VDAWarning")
ROWS = blobs(n=48, p=12, shift=3)


def text_of(fit):
    return f"{methods.data_paragraph(fit._model)} {methods.model_paragraph(fit._model)}"


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"normalize": "rank"}, "ranks within each row"),
        ({"missing": "impute"}, "replaced by its column's mean"),
        ({"study": np.arange(48) // 24}, "least squares on class and study"),
        ({"class_weight": {0: 2}}, "Classes were weighted"),
        ({"weights": np.arange(1, 49)}, "Fay and Feuer"),
        ({"keep": ["x9"]}, "had to include x9. A forward search chose 2 terms"),
        ({"exclude": ["x0"]}, "barred from 1 term"),
        ({"cv_repeats": 2}, "2 repeats of 3 folds"),
        ({"choose": "1se"}, "Breiman"),
    ],
)
def test_an_option_is_mentioned_only_if_it_was_used(options, phrase):
    assert phrase in text_of(vda_matrix(*ROWS, n_terms=3, cv=3, **options))
    assert phrase not in text_of(vda_matrix(*ROWS, n_terms=3, cv=3))


def test_a_refit_does_not_claim_that_its_folds_selected():
    text = text_of(vda_matrix(*ROWS, n_terms=3, cv=3).stability(n_subsamples=10, q=3).refit())
    assert "that stability selection had kept" in text and "is optimistic" in text
    assert "repeated the preprocessing and the selection" not in text and "Wilson" not in text


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"inner_cv": False}, "did no tuning"),
        ({"inner_cv": 2}, "the tuning, in 2 inner folds"),
        ({"study": np.arange(48) // 16}, "left out each of the 3 studies"),
    ],
)
def test_nested_folds_are_described_as_they_ran(options, phrase):
    assert phrase in methods.validation_paragraph(cross_validate(*ROWS, n_terms=3, cv=3, **options))


def test_each_method_that_is_named_has_its_reference():
    fit, nested = vda_matrix(*ROWS, LIGHT, cv=3), cross_validate(*ROWS, LIGHT, cv=3)
    cited = methods.references_in([text_of(fit), methods.validation_paragraph(nested)])
    authors = {"Wu", "Yuan", "Alexandari", "Platt", "Nadeau", "Wilson", "Brown", "Birnbaum"}
    assert {entry.split(",")[0] for entry in cited} == authors
