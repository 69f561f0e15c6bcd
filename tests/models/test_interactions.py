"""An interaction counts for what it adds to its main effects, and comes only with them."""

import pickle
import runpy

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.formula.api as smf

from vdastat import Penalty, VDAError, VDAWarning, vda

QUICK = {"cv": 3, "n_jobs": 1}
FORMULAS = [
    "y ~ age * bmi + z0",
    "y ~ sex * age + arm * bmi",
    "y ~ ns(age, df=3) * sex + bs(bmi, df=4) * z0",
    "y ~ sex * arm * age + bmi",
    "y ~ age * bmi * z0",
    "y ~ C(arm, Sum) * age + poly(bmi, 2) * sex",
]


def clinic(seed, n=300, product=0.0, main=1.0):
    generator = np.random.default_rng(seed)
    data = pd.DataFrame(generator.normal(size=(n, 6))).add_prefix("z")
    a, b = generator.normal(size=(2, n))
    data = data.assign(age=60 + 10 * a, bmi=27 + 4 * b)
    data = data.assign(sex=generator.choice(["f", "m"], n), arm=generator.choice(list("abc"), n))
    score = main * (a + 0.7 * b + (data["arm"] == "a")) + product * a * b
    return data.assign(y=generator.logistic(size=n) < score)


def moved(data):
    return data.assign(age=data["age"] + 273.15, bmi=data["bmi"] - 27, z0=data["z0"] + 2000)


def with_holes(data):
    is_hole = np.random.default_rng(1).random((len(data), 3)) < 0.1
    return data.assign(**data[["age", "bmi", "sex"]].mask(is_hole))


def is_closed(terms):
    return all(set(term.split(":")) <= set(terms) for term in terms)


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize(
    "options",
    [{}, {"n_terms": 4}, {"penalty": Penalty(lasso=0.01, ridge=0.01)}, {"missing": "impute"}],
    ids=["default", "panel", "lasso", "impute"],
)
def test_moving_an_origin_changes_no_prediction(formula, options):
    data, new = clinic(0, product=1), clinic(1, 50)
    if "missing" in options:
        data, new = with_holes(data), with_holes(new)
    here, there = (vda(formula, d, tol=1e-9, **QUICK, **options) for d in (data, moved(data)))
    assert here.selected == there.selected
    np.testing.assert_allclose(there.predict_proba(moved(new)), here.predict_proba(new), atol=1e-4)


@pytest.mark.parametrize("formula", FORMULAS)
def test_the_equation_is_on_plain_products(formula, tmp_path):
    data, new = clinic(0, product=1), clinic(1, 30)
    fit = vda(formula, data, Penalty(ridge=0.02), decision="linear", **QUICK)
    design = fit._model.setup.design
    x = design.all_columns(new, np.arange(len(new)))
    equation, risk = fit.equation()[True], fit.predict_proba(new)[True]
    slopes = equation.reindex(design.column_names, fill_value=0).to_numpy()
    np.testing.assert_allclose(equation.iloc[0] + x @ slopes, np.log(risk / (1 - risk)), atol=1e-7)
    params = fit.params.to_numpy()
    np.testing.assert_allclose(params[0] + x @ params[1:], fit.transform(new), atol=1e-8)
    fit.export(tmp_path / "scorer.py")
    scored = runpy.run_path(str(tmp_path / "scorer.py"))["predict_proba"](new.to_dict("records"))
    np.testing.assert_allclose(pd.DataFrame(scored)["True"], risk, atol=1e-9)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).predict_proba(new)[True], risk)


def test_an_interaction_is_fitted_as_its_weighted_residual():
    data = clinic(0, product=1).assign(w=np.linspace(0.5, 3, 300))
    by_hand = data.assign(
        rest=smf.wls("I(age * bmi) ~ age + bmi", data, weights=data["w"]).fit().resid
    )
    options = {"penalty": Penalty(euclidean=0.02, ridge=0.05), "weights": "w", "tol": 1e-10}
    ours = vda("y ~ age * bmi", data, **options)
    theirs = vda("y ~ age + bmi + rest", by_hand, **options)
    np.testing.assert_allclose(ours.transform(data), theirs.transform(by_hand), atol=1e-5)


@pytest.mark.parametrize("penalty", ["auto", "lasso", "ensemble"])
def test_every_point_has_the_main_effects_of_its_interactions(penalty):
    fit = vda("y ~ (age + bmi + sex + z0)**2", clinic(0, product=2, main=0), penalty, **QUICK)
    model = fit._model
    names, chosen = model.setup.design.term_names, model.candidates.selections
    by_point = chosen(model.setup.design.term_of_column).toarray()
    assert all(is_closed([names[t] for t in np.flatnonzero(row)]) for row in by_point)
    assert "age:bmi" in fit.selected and fit.params.loc[["age", "bmi"]].to_numpy().all()
    assert fit.path["n_selected"].tolist() == by_point.sum(axis=1).tolist()


def test_main_effects_enter_first_and_are_at_least_as_stable():
    fit = vda("y ~ . + age:bmi", clinic(0, product=2, main=0), **QUICK)
    assert fit.selection_table().loc[["age", "bmi", "age:bmi"], "entry"].tolist() == [1, 2, 3]
    highest = fit.stability(q=3, n_subsamples=10, n_jobs=1).max_probability
    assert (highest[["age", "bmi", "age:bmi"]] == 1).all()


@pytest.mark.parametrize("term", ["age:bmi", "sex:age", "sex:arm"])
def test_no_interaction_is_invented(term):
    fits = [vda(f"y ~ . + {term}", clinic(seed, 400), **QUICK) for seed in range(4)]
    found = [fit.stability(n_subsamples=20, n_jobs=1).max_probability.get(term, 0) for fit in fits]
    assert np.mean(found) < 0.3


def test_a_planted_interaction_is_found_among_all_pairs():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(400, 30))
    data = pd.DataFrame(x + 5).add_prefix("x")
    data["y"] = generator.logistic(size=400) < 2 * x[:, 3] * x[:, 7]
    assert set(vda("y ~ .**2", data, n_terms=3, **QUICK).selected) == {"x3", "x7", "x3:x7"}
    assert vda("y ~ .**2", data, **QUICK).selection_table().index[0] == "x3:x7"


@pytest.mark.filterwarnings("ignore:.*never predicts")
def test_main_effects_count_toward_a_panels_size():
    data, formula = clinic(0, product=2, main=0), "y ~ . + age:bmi"
    assert "age:bmi" not in vda(formula, data, n_terms=2, **QUICK).selected
    assert set(vda(formula, data, n_terms=3, **QUICK).selected) == {"age", "bmi", "age:bmi"}
    assert "age:bmi" not in vda(formula, data, n_terms=5, exclude="age", **QUICK).selected
    free = vda(formula, data, n_terms=1, penalty_factor={"age": 0, "bmi": 0}, **QUICK)
    assert "age:bmi" in free.selected
    for forced in ({"keep": "z0:z1"}, {"penalty_factor": {"z0:z1": 0}}):
        assert {"z0", "z1"} < set(vda("y ~ . + z0:z1", data, n_terms=3, **forced, **QUICK).selected)


@pytest.mark.filterwarnings("ignore:.*never predicts")
def test_a_kept_interaction_gets_its_main_effects_where_no_room_was_left():
    data, formula = clinic(0, product=2, main=0), "y ~ . + age:bmi"
    with pytest.warns(VDAWarning, match="n_terms=2 was raised to 3"):
        fit = vda(formula, data, n_terms=2, keep="age:bmi", **QUICK)
    assert set(fit.selected) == {"age", "bmi", "age:bmi"}
    with pytest.warns(VDAWarning, match="exclude names 'age', which stays"):
        fit = vda(formula, data, n_terms=4, keep="age:bmi", exclude=["age", "z0"], **QUICK)
    assert len(fit.selected) == 4 and "age" in fit.selected and "z0" not in fit.selected
    with pytest.raises(VDAError, match="n_terms of at least 4"):
        vda(formula, data, n_terms=1, keep=["age:bmi", "z0"])


def test_a_substitute_keeps_the_panel_whole():
    fit = vda("y ~ . + age:bmi + z0:z1", clinic(0, product=2), n_terms=4, **QUICK)
    swaps = fit.substitutes(top=20)
    assert set(swaps["term"]) == set(fit.selected) - {"age", "bmi"}
    assert "z0:z1" not in set(swaps["substitute"])
    with pytest.raises(VDAError, match="'age', which an interaction in the model needs"):
        fit.substitutes("age")


def test_an_interaction_that_adds_nothing_is_never_selected():
    data = clinic(0).assign(seven=7.1, male=lambda d: (d["sex"] == "m") * 3.3)
    fit = vda("y ~ age * seven + sex * male", data, Penalty(ridge=0.01))
    assert set(fit.selected) == {"age", "sex", "male"}


def test_sparse_cells_give_what_a_frame_gives():
    data = clinic(0, product=2)
    genes = ["z0", "z1", "z2", "age", "bmi"]
    data[genes[:3]] = data[genes[:3]].clip(lower=0)
    data = data[[*genes, "sex", "y"]].assign(lab=np.arange(300) % 2).rename(index=str)
    matrix = scipy.sparse.csr_matrix(data[genes])
    cells = anndata.AnnData(matrix, data[["sex", "y", "lab"]], pd.DataFrame(index=genes))
    formula = "y ~ z0 * sex + z1 + z2 + age * bmi"
    options = {"study": "lab", "normalize": "zscore", "tol": 1e-9, **QUICK}
    plain, stored = (vda(formula, d, Penalty(ridge=0.05), **options) for d in (data, cells))
    np.testing.assert_allclose(stored.predict_proba(cells), plain.predict_proba(data), atol=1e-5)


def test_adapting_moves_a_measurement_within_its_interactions_too():
    fit = vda("y ~ age * bmi + z0", clinic(0, 600, product=2), Penalty(ridge=0.01), **QUICK)
    new = clinic(1, 600, product=2)
    adapted = fit.adapt(shifted := new.assign(age=new["age"] + 15), shifted["y"])
    expected = fit.adapt(new, new["y"]).predict_proba(new)
    np.testing.assert_allclose(adapted.predict_proba(shifted), expected, atol=0.05)
    with pytest.raises(VDAError, match="no values of 'bmi', which an interaction"):
        fit.adapt(new.drop(columns="bmi"))
    with pytest.raises(VDAError, match="lacks some of its lower-order terms"):
        fit.update("y ~ age + bmi + z0 + age:bmi:z0").adapt(shifted)


@pytest.mark.parametrize("formula", ["y ~ age * bmi * z0", "y ~ sex * arm * age + sex * bmi"])
def test_an_adapted_equation_is_on_the_labs_own_products(formula):
    fit = vda(formula, clinic(0, product=2), Penalty(ridge=0.01), decision="linear", **QUICK)
    new = clinic(1, product=2).eval("age = age + 9").eval("bmi = bmi - 3")
    adapted, design = fit.adapt(new), fit._model.setup.design
    equation, risk = adapted.equation()[True], adapted.predict_proba(new)[True]
    x = design.all_columns(new, np.arange(len(new)))
    log_odds = equation.iloc[0] + x @ equation.reindex(design.column_names, fill_value=0)
    np.testing.assert_allclose(log_odds, np.log(risk / (1 - risk)), atol=1e-7)


@pytest.mark.parametrize("origin", [2000, 1e7])
def test_the_printed_equation_has_digits_enough_for_large_origins(origin):
    data = clinic(0, product=2).eval(f"age = age + {origin}").eval(f"bmi = bmi + {origin}")
    fit = vda("y ~ age * bmi", data, Penalty(ridge=0.01), decision="linear", **QUICK)
    typed = " ".join(str(fit.equation()).split("=")[1].split()).replace(":", " * ")
    risk = 1 / (1 + np.exp(-data.eval(typed)))
    assert "age:bmi" in fit.selected
    np.testing.assert_allclose(risk, fit.predict_proba(data)[True], atol=0.005)


def test_a_main_effect_is_tested_without_its_interaction():
    fit = vda("y ~ sex * age + bmi", clinic(0), Penalty(ridge=0.01))
    new = clinic(1).astype({"y": int})
    table = fit.infer(new.astype({"y": bool})).table

    def deviance(terms):
        return -2 * smf.logit(f"y ~ {terms}", new).fit(disp=0).llf

    expected = {
        "age": deviance("sex + bmi") - deviance("sex + age + bmi"),
        "bmi": deviance("sex * age") - deviance("sex * age + bmi"),
        "sex:age": deviance("sex + age + bmi") - deviance("sex * age + bmi"),
    }
    assert table["statistic"][list(expected)].to_dict() == pytest.approx(expected, abs=1e-5)
    assert (table["df"] == 1).all()


def test_fresh_rows_are_not_taken_for_training_rows_when_terms_are_related():
    fit = vda("y ~ z0 + sex:z0", clinic(0, 600), Penalty(ridge=0.01))
    assert all(fit.infer(clinic(seed, 2000)).nobs == 2000 for seed in range(1, 6))


def test_a_match_that_related_columns_could_explain_only_warns():
    def related(seed, n):
        return clinic(seed, n).eval("twice = 2 * z0").eval("less = 1 - z0")

    train = related(0, 150)
    fit = vda("y ~ z0 + twice + less", train, Penalty(ridge=0.01))
    near = pd.concat([train[:3].round(6), related(1, 100)], ignore_index=True)
    with pytest.warns(VDAWarning, match="can be chance if the columns are closely related"):
        assert fit.infer(near).nobs == 103
    with pytest.raises(VDAError, match="match the training rows"):
        fit.infer(pd.concat([train[:100], related(1, 200)], ignore_index=True))
