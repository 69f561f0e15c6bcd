import formulaic
import numpy as np
import pandas as pd
import pytest
from helpers import LIGHT, assert_same_fit, exact

from vdastat import Penalty, VDAError, vda

RIDGE = Penalty(ridge=0.1)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("y~.", "age dose site count noise"),
        ("y ~ . - noise - `count`", "age dose site"),
        ("y ~ .-noise", "age dose site count"),
        ("y ~ 1 + age * site", "age site age:site"),
        ("y ~ (age + dose + site)**2 - dose:age", "age dose site age:site dose:site"),
        ("y ~ (. - site - count - noise)^2", "age dose age:dose"),
        ("y ~ site / age", "site site:age"),
        ("y ~ np.log(dose) + I(age**2) + log(dose)", "np.log(dose) I(age**2) log(dose)"),
        ("C(y) ~ C(count) + poly(age,2)", "C(count) poly(age,2)"),
        ("I(y == 'AML') ~ . - noise", "age dose site count"),
    ],
)
def test_formulas_expand_to_their_terms(clinic, formula, terms):
    selected = vda(formula, clinic, RIDGE).selected
    assert [name.replace(" ", "") for name in selected] == terms.split()


@pytest.mark.parametrize(
    "right",
    [
        "bs(age, df=5)",
        "poly(dose, 3)",
        "cr(age, df=4)",
        "scale(age):np.sqrt(dose)",
        "age:site",
        "C(site, contr.sum)",
    ],
)
def test_new_rows_get_the_columns_that_formulaic_gives(clinic, right):
    train, new = clinic, clinic.iloc[[5, 50, 17]]
    full = "0 + " if right == "age:site" else ""
    matrix = formulaic.model_matrix(full + right, train)
    columns = matrix.model_spec.get_model_matrix(new).drop(columns="Intercept", errors="ignore")
    fit = vda(f"y ~ {right}", train, RIDGE)
    params = fit.params.to_numpy()
    np.testing.assert_allclose(
        fit.transform(new), params[0] + columns.to_numpy() @ params[1:], atol=1e-10
    )


def test_the_callers_functions_and_constants_are_found(clinic):
    def halved(values):
        return values / 2

    shift = [3.0]
    fit = vda("y ~ halved(age) + I(dose + shift[0])", clinic, LIGHT, tol=1e-9)
    expected = fit.transform(clinic)
    shift[0] = 100.0
    assert halved(2) == 1 and fit.transform(clinic).equals(expected)
    assert_same_fit(
        fit, exact(clinic.assign(age=clinic["age"] / 2, dose=clinic["dose"] + 3), "y ~ age + dose")
    )


def test_backticks_work_inside_calls(clinic):
    renamed = clinic.rename(columns={"dose": "dose (mg/l)", "y": "the class"})
    fit = exact(renamed, "`the class` ~ np.log(`dose (mg/l)`) + age")
    assert_same_fit(fit, exact(clinic, "y ~ np.log(dose) + age"))


@pytest.mark.parametrize("formula", ["y ~ .", "y ~ age * site", "y ~ old + site:old"])
def test_predictions_ignore_which_level_comes_first(clinic, formula):
    clinic["old"] = np.where(clinic["age"] > 55, "yes", "no")
    flipped = clinic.assign(
        site=pd.Categorical(clinic["site"], ["node", "blood", "marrow"]),
        old=pd.Categorical(clinic["old"], ["yes", "no"]),
    )
    first, second = (exact(data, formula).transform(clinic) for data in (clinic, flipped))
    np.testing.assert_allclose(first, second, atol=1e-4)


def test_a_term_enters_as_a_whole(clinic):
    fit = vda("y ~ bs(age, df=4) + site + bs(noise, df=4)", clinic, Penalty(euclidean=0.1))
    assert fit.selected == ["bs(age, df=4)", "site"]
    assert fit.params.iloc[1:].any(axis=1).tolist() == [True] * 7 + [False] * 4


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ . - nosie", "'nosie'.*Did you mean 'noise'"),
        ("y ~ agee", "Did you mean 'age'"),
        ("Y ~ .", "Did you mean 'y'"),
        ("y ~ np.log(doze)", "Did you mean 'dose'"),
        ("y ~ age + y", "response 'y'"),
        ("y ~ age:C(y)", "response 'y'"),
        ("C(y) ~ I(y == 'AML')", "response 'y'"),
        ("y ~ Q('y')", "response 'y'"),
        (np.ones((3, 3)), "formula must be text"),
        ("age + dose", "needs the class"),
        ("y ~ (age", "cannot be read"),
        ("y ~", "cannot be read|needs the class"),
        ("y + site ~ age", "one column"),
        ("y ~ age - 1", "intercept"),
        ("y ~ 0 + age", "intercept"),
        ("y ~ . - .", "no predictors"),
        ("y ~ age**2", r"I\(age\*\*2\)"),
        ("y ~ age | site", "cannot"),
        ("y ~ np.log(noise)", "undefined in row"),
        ("y ~ I(age - age.mean())", "depending on the other rows"),
    ],
)
def test_bad_formulas_get_a_clear_error(clinic, formula, message):
    with pytest.raises(VDAError, match=message):
        vda(formula, clinic)


def test_an_oversized_expansion_is_refused_before_it_is_built():
    wide = pd.DataFrame(np.zeros((12, 6000))).assign(y=[0, 1] * 6)
    with pytest.raises(VDAError, match="17,997,000 columns.*max_columns"):
        vda("y ~ .**2", wide)


def test_the_size_limit_can_be_moved(clinic):
    with pytest.raises(VDAError, match="'age:site'|'site'.*limit of 5"):
        vda("y ~ age * site", clinic, RIDGE, max_columns=5)
    assert len(vda("y ~ age * site", clinic, RIDGE, max_columns=6).params) == 8
