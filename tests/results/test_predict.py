import numpy as np
import pandas as pd
import pytest
from helpers import LIGHT, blobs, exact

from vdastat import Penalty, VDAError, vda, vda_matrix

FORMULA = "y ~ bs(age, df=4) + np.log(dose) + site + noise"


@pytest.fixture
def fit(clinic):
    return exact(clinic, FORMULA, penalty_factor={"noise": 100})


def test_one_row_out_per_row_in(fit, clinic):
    new = clinic[:6].set_axis(list("aabbcc"))
    new.iloc[1, 1], new.iloc[3, 3], new.iloc[4, 5] = np.nan, None, np.nan
    for method in (fit.predict, fit.predict_proba, fit.transform):
        result = pd.DataFrame(method(new))
        assert result.index.equals(new.index)
        assert result.isna().all(axis=1).tolist() == [False, True, False, True, False, False]
        assert len(method(new[:0])) == 0


def test_only_the_selected_columns_are_needed(fit, clinic):
    assert fit.predict(clinic[["site", "dose", "age"]]).equals(fit.predict(clinic))
    with pytest.raises(VDAError, match="'dose' is not in the data"):
        fit.predict(clinic.drop(columns="dose"))


def test_one_row_predicts_as_in_a_batch(fit, clinic):
    expected = fit.predict_proba(clinic).iloc[[7]].to_numpy()
    for row in (clinic.iloc[[7]], clinic.iloc[7], clinic.iloc[7].to_dict()):
        np.testing.assert_allclose(fit.predict_proba(row), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"site": "bone"}, "'site' has 'bone'"),
        ({"site": 1.0}, "'site'.*another kind"),
        ({"age": "old"}, "'age' held numbers"),
        ({"dose": "1.5"}, "'dose' held numbers"),
    ],
)
def test_unseen_levels_and_changed_kinds_are_refused(fit, clinic, change, message):
    with pytest.raises(VDAError, match=message):
        fit.predict(clinic.assign(**change))


def test_splines_continue_beyond_the_training_range(fit, clinic):
    assert fit.predict(clinic.assign(age=clinic["age"].max() + 1)).notna().all()


def test_a_model_with_no_terms_predicts_the_largest_class(clinic):
    data = pd.concat([clinic, clinic[clinic["y"] == "CML"]])
    for decision in ("vertex", "calibrated"):
        fit = vda("y ~ .", data, Penalty(lasso=10), decision=decision)
        assert fit.selected == [] and set(fit.predict(clinic[[]])) == {"CML"}
        assert "No term is selected" in str(fit.summary()) and fit.selection_table().empty
    np.testing.assert_allclose(fit.predict_proba(clinic[:1]), [[0.25, 0.25, 0.5]], atol=0.02)


def test_params_and_coef_reproduce_the_coordinates():
    x, codes = blobs()
    x = 5 + x * np.arange(1, 9)
    fit = vda_matrix(x, codes, LIGHT)
    params, coordinates = fit.params.to_numpy(), fit.transform(x).to_numpy()
    np.testing.assert_allclose(params[0] + x @ params[1:], coordinates, atol=1e-12)
    scaled, z = fit.coef(standardized=True).to_numpy(), (x - x.mean(axis=0)) / x.std(axis=0)
    np.testing.assert_allclose(scaled[0] + z @ scaled[1:], coordinates @ fit.vertices.T, atol=1e-12)
    nearest = np.linalg.norm(coordinates[:, None] - fit.vertices, axis=2).argmin(axis=1)
    assert fit.decision == "vertex" and fit.predict(x).tolist() == nearest.tolist()


def test_a_matrix_of_the_wrong_width_is_refused():
    x, codes = blobs()
    with pytest.raises(VDAError, match="7 columns.*fitted on 8"):
        vda_matrix(x, codes, LIGHT).predict(x[:, 1:])


def test_changing_what_is_returned_leaves_the_model_alone(fit, clinic):
    before = str(fit.summary()), fit.path
    path, params = fit.path, fit.params
    path.iloc[:, 0], params.iloc[:] = 9.0, 9.0
    fit.vertices[:] = 0
    fit.classes.clear()
    assert str(fit.summary()) == before[0] and fit.path.equals(before[1])


@pytest.mark.parametrize("argument", ["costs", "prior"])
def test_a_ragged_table_is_refused(fit, clinic, argument):
    with pytest.raises(VDAError, match=f"{argument} must map"):
        fit.predict(clinic, **{argument: [[0, 1, 1], [1, 0], [1, 1, 0]]})
