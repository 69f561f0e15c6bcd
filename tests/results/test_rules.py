"""`with_rule`, and decision curves, each against its definition."""

import pickle

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import blobs
from scipy.special import softmax

from vdastat import Penalty, VDAError, VDAWarning, compare, cross_validate, vda, vda_matrix

QUICK = {"n_terms": 2, "cv": 3, "n_jobs": 1}
quiet = pytest.mark.filterwarnings("ignore::vdastat.VDAWarning")


def patients(seed, n=120, k=2, p=4, shift=1.2):
    x, codes = blobs(n, p, k, seed, shift)
    return pd.DataFrame(x).add_prefix("g").assign(y=np.array(list("abcd"))[codes])


@pytest.fixture(scope="module")
def fit():
    return vda("y ~ .", patients(0), **QUICK)


@pytest.fixture(scope="module")
def of_four():
    return vda("y ~ .", patients(0, 200, 4, shift=2), **QUICK | {"n_terms": 4})


@pytest.mark.parametrize("positive", ["a", "b"])
def test_a_threshold_is_on_the_probability_under_the_prior(fit, positive):
    new, prior = patients(1), {"b": 0.3}
    ruled = pickle.loads(pickle.dumps(fit.with_rule(threshold=0.2, positive=positive, prior=prior)))
    chances = fit.predict_proba(new, prior=prior)
    pd.testing.assert_frame_equal(ruled.predict_proba(new), chances)
    assert (ruled.predict(new) == positive).tolist() == (chances[positive] >= 0.2).tolist()
    equation = ruled.equation()
    scores = equation.iloc[0] + new[equation.index[1:]] @ equation.iloc[1:]
    np.testing.assert_allclose(softmax(scores, axis=1), chances)
    assert ruled.explain(new).predicted.equals(ruled.predict(new))
    result = ruled.assess(new)
    assert result.positive == positive
    assert result.sensitivity == pytest.approx(
        (chances[positive] >= 0.2)[new["y"] == positive].mean()
    )


@pytest.mark.parametrize("positive", ["a", "b"])
def test_a_row_at_the_threshold_is_positive_however_small_that_is(fit, positive):
    new = patients(1)
    for prior in (None, {positive: 1e-14}):
        chances = fit.predict_proba(new, prior=prior)[positive]
        for threshold in chances[:15]:
            ruled = fit.with_rule(threshold=threshold, positive=positive, prior=prior)
            assert (ruled.predict(new) == positive).tolist() == (chances >= threshold).tolist()


def test_a_rule_does_what_the_arguments_of_one_call_do(of_four):
    new, options = patients(1, k=4), {"prior": [0.1, 0.2, 0.3, 0.4], "costs": {"a": 5}}
    ruled = of_four.with_rule(**options)
    assert ruled.predict(new).equals(of_four.predict(new, **options))
    assert not ruled.predict(new).equals(of_four.predict(new))
    assert str(ruled.assess(new)) == str(of_four.assess(new, **options))
    assert ruled.with_rule().predict(new).equals(of_four.predict(new))


@pytest.mark.parametrize(("target", "aimed"), [("sensitivity", 1), ("specificity", 0)])
def test_a_target_is_the_conformal_quantile_of_the_held_out_scores(target, aimed):
    fit = vda("y ~ .", patients(0), Penalty(ridge=0.5), **QUICK)
    ruled, held_out = fit.with_rule(**{target: 0.9}, positive="b"), fit._model.tuned.held_out
    own = np.sort(-held_out.nonconformity[fit._model.point, held_out.codes == aimed])
    assert ruled._model.rule.log_odds == pytest.approx(own[5] * (2 * aimed - 1), abs=1e-4)
    assert f"{target}: 91.7% (" in " ".join(str(ruled.summary()).split())
    new = patients(1)
    assert ruled.predict(new, prior={"b": 0.05}).equals(ruled.predict(new))


@pytest.mark.parametrize(("n", "p"), [(40, 4), (60, 200)])
def test_a_target_is_met_on_new_rows(n, p):
    new = patients(999, 2000, p=p, shift=1.6)
    fits = (vda("y ~ .", patients(seed, n, p=p, shift=1.6), **QUICK) for seed in range(40))
    found = [
        np.mean(own.with_rule(sensitivity=0.9, positive="b").predict(new)[1::2] == "b")
        for own in fits
    ]
    assert 0.88 <= np.mean(found) <= 0.96


def test_too_few_cases_for_a_target_are_counted():
    fit = vda("y ~ .", patients(0, 30), **QUICK)
    with pytest.warns(VDAWarning, match="takes at least 19 cases of b, and there are 15"):
        assert "100.0%" in str(fit.with_rule(sensitivity=0.95, positive="b").summary())
    with pytest.warns(VDAWarning, match="never below 0.032"):
        fit.with_rule(min_typicality=0.01)


@quiet
@pytest.mark.parametrize("n_labs", [1, 3, 4])
def test_adapting_sets_the_cut_off_again(n_labs):
    def lab(seed, n=200):
        rows = patients(seed, n)
        return rows.assign(
            **rows.iloc[:, :4] + np.random.default_rng(-seed % 99).normal(size=4), lab=seed
        )

    fit = vda("y ~ .", pd.concat([lab(s) for s in range(n_labs)]), study="lab", **QUICK)
    new = lab(9, 2000)
    first, second = (
        fit.with_rule(sensitivity=0.9).adapt(new),
        fit.adapt(new).with_rule(sensitivity=0.9),
    )
    assert first.predict(new).equals(second.predict(new))
    cohorts = (lab(seed, 300) for seed in range(10, 30))
    ruled = fit.with_rule(sensitivity=0.9)
    found = [np.mean(ruled.adapt(c).predict(c)[1::2] == "b") for c in cohorts]
    assert np.mean(found) == pytest.approx(0.9, abs=0.04)
    where = "after adapting" if n_labs > 1 else "of the training lab"
    assert where in " ".join(str(first.summary()).split())


def test_other_models_from_a_fit_keep_its_rule():
    plain = vda("y ~ .", patients(0), **QUICK | {"n_terms": [1, 3]})
    ruled, new = plain.with_rule(sensitivity=0.9, positive="b"), patients(1)
    for change in (
        lambda f: f.at(n_terms=1),
        lambda f: f.update(n_terms=2).update(cv=4),
        lambda f: f.stability(n_subsamples=6, q=2).refit(),
    ):
        assert (
            change(ruled)
            .predict(new)
            .equals(change(plain).with_rule(sensitivity=0.9, positive="b").predict(new))
        )
    with pytest.raises(VDAError, match="classes have changed"):
        ruled.update(data=patients(0, k=3))


def test_abstaining_never_passes_for_accuracy(fit, tmp_path):
    new = patients(1).assign(w=1.0 + np.arange(120) % 3)
    ruled = fit.with_rule(min_probability=0.8, min_typicality=0.1)
    is_skipped = (fit.predict_proba(new).max(axis=1) < 0.8) | (fit.typicality(new) < 0.1)
    assert ruled.predict(new).isna().equals(is_skipped) and ruled.predict().equals(
        ruled.predict(patients(0))
    )
    result, rest = ruled.assess(new, weights="w"), fit.assess(new[~is_skipped], weights="w")
    assert result.no_call == pytest.approx(np.average(is_skipped, weights=new["w"]))
    for name in ("error", "sensitivity", "specificity", "ppv", "npv", "kappa"):
        assert getattr(result, name) == pytest.approx(getattr(rest, name))
    assert result.error_interval == pytest.approx(rest.error_interval)
    assert result.auc == fit.assess(new, weights="w").auc and fit.assess(new).no_call == 0
    by_class = ruled.assess(new).per_class["no_call"]
    np.testing.assert_allclose(by_class, is_skipped.groupby(new["y"]).mean())
    with pytest.raises(VDAError, match="gave no class to"):
        compare(plain=fit.assess(new), ruled=ruled.assess(new))
    with pytest.raises(VDAError, match="cannot carry min_typicality"):
        ruled.export(tmp_path / "scorer.py")
    ruled.report(tmp_path / "report.html", new, positive="b")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert f"{is_skipped.mean():.1%} no call" in page and "Decision curve of the test rows" in page


def test_a_rule_that_calls_nothing_has_no_error(fit):
    result = fit.with_rule(min_probability=1 - 1e-9).assess(patients(1))
    assert result.no_call == 1 and np.isnan([result.error, result.sensitivity, result.kappa]).all()


@quiet
def test_an_unsure_row_gets_its_parent(of_four):
    new, parents = patients(1, 400, 4, shift=2), {"a": "ab", "b": "ab", "c": "c"}
    ruled = pickle.loads(pickle.dumps(of_four.with_rule(min_probability=0.75, parents=parents)))
    chances, expected = of_four.predict_proba(new), of_four.predict(new)
    is_unsure = chances.max(axis=1) < 0.75
    is_coarser = is_unsure & (chances["a"] + chances["b"] >= 0.75)
    expected = expected.astype(object).mask(is_unsure, "none").mask(is_coarser, "ab")
    assert ruled.predict(new).fillna("none").tolist() == expected.tolist()
    new.loc[:9, "y"] = "unseen"
    right, coarser = expected == new["y"], is_coarser & new["y"].isin(["a", "b"])
    skipped, result = expected == "none", ruled.assess(new)
    wrong = ~(right | coarser | skipped)
    assert result.outcomes.sum().tolist() == [
        each.sum() for each in (right, coarser, wrong, skipped)
    ]
    assert result.outcomes.sum().all() and result.error == pytest.approx(wrong[~skipped].mean())
    assert ruled.plot_confusion(new[10:]).images[0].get_array().shape == (4, 4)
    ruled.plot(new.drop(columns="y"))


def test_a_parent_can_join_numbered_or_categorical_classes():
    x, codes = blobs(90, 4, 3)
    cells = anndata.AnnData(
        scipy.sparse.csr_matrix(x), pd.DataFrame({"y": pd.Categorical(codes)}, map(str, range(90)))
    )
    for fit, rows in [(vda_matrix(x, codes, **QUICK), x), (vda("y ~ .", cells, **QUICK), cells)]:
        calls = fit.with_rule(min_probability=0.7, parents={0: "low", 1: "low"}).predict(rows)
        assert set(calls.dropna()) == {0, 1, 2, "low"} and calls.isna().any()


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"threshold": 0.2, "sensitivity": 0.9}, "threshold and sensitivity each set"),
        ({"specificity": 0.9, "costs": {"a": 2}}, "specificity and costs"),
        ({"sensitivity": 0.9}, "needs two classes, and there are 4"),
        ({"min_probability": 80}, "min_probability must be .* below 1"),
        ({"min_probability": 0.7, "parents": {"e": "x"}}, "parents names 'e'"),
        ({"min_probability": 0.7, "parents": {"a": "b"}}, "both a class and a parent"),
        ({"min_probability": 0.7, "parents": {"a": ["x"]}}, "one label"),
        ({"parents": {"a": "x"}}, "needs min_probability"),
        ({"prior": [0, 0.5, 0.2, 0.3]}, "prior is 0"),
    ],
)
def test_bad_rules_are_named(of_four, rule, message):
    with pytest.raises(VDAError, match=message):
        of_four.with_rule(**rule)


def test_a_target_needs_folds_and_leaves_no_room_for_costs(fit):
    with pytest.raises(VDAError, match="target sensitivity needs cross-validation"):
        vda("y ~ .", patients(0), Penalty(ridge=1)).with_rule(sensitivity=0.9, positive="b")
    with pytest.raises(VDAError, match="already sets its cut-off"):
        fit.with_rule(threshold=0.3, positive="b").predict(patients(1), costs={"b": 3})


@pytest.mark.parametrize("prevalence", [None, 0.1])
def test_net_benefit_is_its_definition(fit, prevalence):
    data, prior, limits = patients(1), prevalence and {"b": prevalence}, np.array([0.05, 0.3, 0.6])
    nested = cross_validate("y ~ .", data, prior=prior, positive="b", **QUICK)
    pairs = [
        (fit.assess(data, prior=prior, positive="b"), fit.predict_proba(data, prior=prior)),
        (nested, nested.probabilities),
    ]
    share, has, odds = prevalence or 0.5, data["y"] == "b", limits / (1 - limits)
    for result, chances in pairs:
        acts = chances[["b"]].to_numpy() >= limits
        expected = acts[has].mean(axis=0) * share - acts[~has].mean(axis=0) * (1 - share) * odds
        table = result.net_benefit(limits)
        np.testing.assert_allclose(table, np.c_[expected, share - (1 - share) * odds, 0 * odds])
        np.testing.assert_allclose(
            result.plot_decision_curve(thresholds=limits).lines[0].get_ydata(), expected
        )
    with pytest.raises(VDAError, match="Each threshold must be"):
        nested.net_benefit([20])


def test_net_benefit_of_many_classes_needs_one_to_act_on(of_four):
    new = patients(1, k=4)
    with pytest.raises(VDAError, match="positive="):
        of_four.assess(new).net_benefit([0.2])
    assert of_four.assess(new, positive="c").net_benefit(0.25)["all"].item() == pytest.approx(0)


def graded(seed, n):
    generator, codes = np.random.default_rng(seed), np.arange(n) % 2
    grade = np.clip(np.round(1.3 * codes + generator.standard_normal(n)), -1, 2)
    return pd.DataFrame({"grade": grade, "y": codes})


def test_a_cut_off_takes_in_a_whole_level_of_a_graded_predictor():
    new, found = graded(999, 4000), []
    for seed in range(15):
        ruled = vda("y ~ grade", graded(seed, 200), "ridge", cv=3).with_rule(sensitivity=0.9)
        found.append(ruled.predict(new)[1::2].mean())
    assert min(found) > 0.95  # The levels allow only 79%, 96% and 100%.


def test_too_few_cases_are_counted_by_groups_and_weights():
    rows = pd.concat([patients(0, 12)] * 4).rename_axis("patient").reset_index()
    with pytest.warns(VDAWarning, match="19 cases of b, and .* 24 rows are worth 6.0.* 86%"):
        vda("y ~ .", rows, cv_groups="patient", **QUICK).with_rule(sensitivity=0.95, positive="b")
    weights = np.where(np.arange(120) < 6, 1e6, 1)
    with pytest.warns(VDAWarning, match="60 rows are worth 3.0"):
        vda("y ~ .", patients(0), weights=weights, **QUICK).with_rule(
            sensitivity=0.95, positive="b"
        )


def test_rows_without_a_class_are_owned_up_to_everywhere(fit):
    ruled, new = fit.with_rule(min_probability=0.9, parents={"a": "any", "b": "any"}), patients(1)
    text = " ".join(str(ruled.summary()).split())
    n_with_class = sum(int(each.get_text()) for each in ruled.plot_confusion().texts)
    assert "coarser: " in text and f"without {120 - n_with_class} rows that got no class" in text
    unsure = new[ruled.predict(new) == "any"]
    assert (ruled.explain(unsure).predicted == "any").all()
    assert ruled.explain(unsure).leader.equals(fit.predict(unsure))
    assert (
        fit.with_rule(min_probability=0.9).plot_explain(unsure[:1]).get_title().endswith("no call")
    )
    with pytest.warns(VDAWarning, match="stops no row"):
        fit.with_rule(min_probability=0.4)


@quiet
def test_a_cut_off_allows_for_the_rows_having_chosen_the_model():
    lowered = []
    for seed in range(8):
        fit = vda("y ~ .", patients(seed, 40, p=200, shift=1), cv=3, n_jobs=1)
        held_out = fit._model.tuned.held_out
        plain = np.sort(-held_out.nonconformity[fit._model.point, held_out.codes == 1])[1]
        lowered.append(plain - fit.with_rule(sensitivity=0.9)._model.rule.log_odds)
    assert min(lowered) >= 0 and max(lowered) > 0.01
