"""Studies that differ in size, in their mix of classes, and in their patients' age."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
import statsmodels.api as sm
from helpers import said_in_fitting
from sklearn.metrics import roc_auc_score

from vdastat import Penalty, VDAError, VDAWarning, compare, cross_validate, vda, vda_matrix
from vdastat.metrics.intervals import between_groups, wilson
from vdastat.metrics.random_effects import new_study_share, prediction_limits
from vdastat.weights import at_one_mix

pytestmark = pytest.mark.filterwarnings("ignore:The new data is unlike")
quiet = pytest.mark.filterwarnings("ignore::vdastat.VDAWarning")
UNEVEN = [0.15, 0.85, 0.15, 0.85]
QUICK = {"study": "lab", "cv": 2, "n_jobs": 1}


def labs(seed, shares, n=50, p=10, effect=1.0, offset=0.5, ages=None):
    """With `ages`, the five marker genes also rise with age."""
    generator, lab = np.random.default_rng(seed), np.repeat(np.arange(len(shares)), n)
    y = np.concatenate([np.arange(n) < round(share * n) for share in shares]).astype(int)
    x = generator.normal(size=(len(y), p)) + offset * generator.normal(size=(len(shares), p))[lab]
    x[:, :5] += effect * y[:, None]
    frame = pd.DataFrame(x).add_prefix("g").assign(y=y, lab=lab)
    if ages is not None:
        frame["age"] = generator.normal(np.array(ages)[lab], 6)
        frame.iloc[:, :5] += 0.15 * (frame[["age"]].to_numpy() - 55)
    return frame


def text_of(result):
    return " ".join(str(result.summary()).split())


def test_weights_give_every_study_one_mix_and_keep_the_classes_totals():
    generator = np.random.default_rng(0)
    study, weights = np.repeat([0, 1, 2], [30, 200, 70]), generator.uniform(1, 3, 300)
    codes = np.concatenate(
        [generator.choice(3, n, p=generator.dirichlet([4] * 3)) for n in (30, 200, 70)]
    )
    table = pd.crosstab(study, codes, at_one_mix(weights, codes, study), aggfunc="sum")
    np.testing.assert_allclose(table.sum(), np.bincount(codes, weights))
    assert np.linalg.matrix_rank(table, tol=1e-9) == 1
    alike = np.arange(300) % 2
    np.testing.assert_allclose(at_one_mix(np.ones(300), alike, study), 1)


@quiet
def test_noise_scores_as_noise_whatever_the_mixes():
    data = [labs(seed, UNEVEN, p=300, effect=0, offset=0) for seed in range(4)]
    fits = [vda("y ~ .", own, **QUICK | {"cv": 5}) for own in data]
    assert np.median([len(fit.selected) for fit in fits]) < 5
    runs = [cross_validate("y ~ .", own, n_terms=10, inner_cv=False, **QUICK) for own in data]
    assert np.mean([run.studies["within"] for run in runs]) == pytest.approx(0.5, abs=0.06)
    assert np.mean([run.auc for run in runs]) == pytest.approx(0.5, abs=0.07)


def test_each_study_is_measured_as_a_test_set():
    data = labs(0, [0.2, 0.7, 0.5, 0.4])
    run = cross_validate("y ~ .", data, n_terms=4, inner_cv=False, **QUICK)
    aucs, sizes = [], []
    for lab, rows in data.groupby("lab"):
        own, error = run.study_table().loc[lab], np.mean(run.predictions[rows.index] != rows["y"])
        assert own[["left_out_low", "left_out_high"]].tolist() == pytest.approx(
            wilson(error, 50).interval
        )
        aucs.append(roc_auc_score(rows["y"], run.probabilities.loc[rows.index, 1]))
        sizes.append(rows["y"].value_counts().min())
    assert run.study_table()["auc"].tolist() == pytest.approx(aucs)
    assert run.auc == pytest.approx(np.average(aucs, weights=sizes))
    assert "interval for a new study" in text_of(run) and run.auc_interval[0] > 0.5
    false, true = run.plot_roc().lines[1].get_data()
    assert np.diff(false) @ (true[1:] + true[:-1]) / 2 == pytest.approx(run.auc, abs=0.01)


def test_two_studies_are_too_few_for_a_new_one(tmp_path):
    data = labs(0, [0.5, 0.4])
    fit, run = (call("y ~ .", data, n_terms=4, **QUICK) for call in (vda, cross_validate))
    assert np.isnan([*run.error_interval, *run.auc_interval, *run.sensitivity_interval]).all()
    fit.report(tmp_path / "report.html", nested=run)
    for text in (text_of(fit), text_of(run), (tmp_path / "report.html").read_text("utf-8")):
        assert "2 studies are too few" in text and "(- to -)" not in text and "(nan" not in text


def test_equal_studies_give_the_textbook_prediction_interval():
    effects = np.array([0.3, 1.9, 0.8, -0.4, 1.1])
    reach = scipy.stats.t.ppf(0.975, 4) * effects.std(ddof=1) * np.sqrt(1 + 1 / 5)
    expected = effects.mean() + np.array([-reach, reach])
    assert prediction_limits(effects, np.full(5, 0.1)) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("n_studies", "spread"), [(4, 0.0), (4, 0.8), (8, 0.3), (8, 1.5)])
def test_a_new_studys_share_is_covered(n_studies, spread):
    generator, covered = np.random.default_rng(0), []
    for _ in range(400):
        *rates, new = scipy.special.expit(generator.normal(-1.5, spread, n_studies + 1))
        sizes = generator.lognormal(3.5, 0.7, n_studies).round() + 5
        shares = generator.binomial(sizes.astype(int), rates) / sizes
        found = new_study_share(shares.mean(), shares, sizes)
        covered.append(found.low <= new <= found.high)
    assert np.mean(covered) >= 0.92


def test_groups_have_the_jackknifes_variance_and_satterthwaites_freedom():
    sizes, means = np.array([200, 20, 35, 20, 60]), np.array([0.3, -1.0, 0.5, 2.0, 0.1])
    shares, mean = sizes / sizes.sum(), np.average(means, weights=sizes)
    without = np.array(
        [np.average(np.delete(means, g), weights=np.delete(sizes, g)) for g in range(5)]
    )
    rows = (shares / (1 - shares))[:, None] * (np.eye(5) - shares)
    values = np.linalg.eigvalsh(rows @ rows.T)
    expected = 4 / 5 * ((without - mean) ** 2).sum(), values.sum() ** 2 / (values @ values)
    assert between_groups(shares * (means - mean), sizes) == pytest.approx(expected)


def test_studies_are_compared_by_their_own_differences():
    data = labs(0, [0.3, 0.6, 0.5, 0.4, 0.7])
    runs = {
        name: cross_validate(formula, data, n_terms=2, inner_cv=False, **QUICK)
        for name, formula in {"noise": "y ~ g8 + g9", "genes": "y ~ g0 + g1"}.items()
    }
    row = compare(**runs).table.loc["genes", "auc"]
    changes = runs["genes"].study_table()["auc"] - runs["noise"].study_table()["auc"]
    assert row["difference"] == pytest.approx(changes.mean())
    assert scipy.stats.ttest_1samp(changes, 0).pvalue <= row["p_value"] < 0.1


def test_a_prior_holds_in_each_study():
    data = labs(0, [0.3, 0.6, 0.5])
    run = cross_validate("y ~ .", data, n_terms=4, inner_cv=False, prior={1: 0.1}, **QUICK)
    assert run.error == pytest.approx(0.1 * (1 - run.sensitivity) + 0.9 * (1 - run.specificity))
    by_cell = (run.predictions != data["y"]).groupby([data["lab"], data["y"]]).mean().unstack()
    np.testing.assert_allclose(run.studies["left_out"], by_cell @ [0.9, 0.1])


@quiet
def test_a_class_that_is_rare_in_every_study_stays_rare():
    options = {"n": 100, "effect": 0.7, "offset": 1.5}
    fit = vda("y ~ .", labs(0, [0.06] * 6, **options), n_terms=5, **QUICK)
    fit, new = pickle.loads(pickle.dumps(fit)), labs(1, [0.06] * 200, **options)
    assert fit.predict_proba(new)[1].mean() == pytest.approx(0.06, abs=0.02)
    assert fit.adapt(new[:100]).predict_proba(new[:100])[1].mean() == pytest.approx(0.06, abs=0.03)


@quiet
def test_with_few_studies_the_sets_hold_in_each():
    fit = vda("y ~ .", labs(0, [0.5] * 3, n=100, offset=1), n_terms=5, **QUICK)
    rows, point = fit._model.tuned.held_out, fit._model.point
    is_held = rows.nonconformity[point] <= rows.nonconformity_limit(point, 0.9, None)
    assert pd.Series(is_held).groupby(rows.study).mean().min() == pytest.approx(0.9)


def test_infer_gives_each_study_its_own_intercepts():
    fit = vda("y ~ .", labs(0, UNEVEN), n_terms=2, **QUICK)
    new = labs(1, [*UNEVEN, 0], n=80, effect=0.3)
    tests, rows = pickle.loads(pickle.dumps(fit)).infer(new), new[new["lab"] < 4]

    def likelihood(terms):
        x = pd.get_dummies(rows["lab"], dtype=float).join(rows[terms])
        return sm.Logit(rows["y"], x).fit(disp=0).llf

    expected = 2 * (likelihood(fit.selected) - likelihood(fit.selected[1:]))
    assert tests.table["statistic"].iloc[0] == pytest.approx(expected, abs=1e-5)
    assert "Left out 80 rows from studies of one class" in str(tests)
    assert "taken to be from one study" in str(fit.infer(new.drop(columns="lab")))


def test_infer_takes_a_study_that_lacks_a_class():
    data = labs(0, [0.5] * 3, n=200, effect=0.5)
    data.loc[(data.index % 3 == 0) & (data["lab"] > 0), "y"] = 2
    fit = vda("y ~ g0 + g9", data[::2], Penalty(ridge=0.1), study="lab", cv=False)
    new = data[1::2]

    def likelihood(terms):
        """The absent class's intercept runs off to minus infinity, where the likelihood settles."""
        x = pd.get_dummies(new["lab"], dtype=float).join(new[terms])
        return (
            sm.MNLogit(new["y"], x)
            .fit(method="bfgs", maxiter=500, gtol=1e-9, disp=0, skip_hessian=True)
            .llf
        )

    expected = 2 * (likelihood(["g0", "g9"]) - likelihood(["g9"]))
    assert fit.infer(new).table.loc["g0", "statistic"] == pytest.approx(expected, abs=1e-3)


@quiet
@pytest.mark.parametrize("term", ["age", "bs(age, df=3)", "scale(age)"])
def test_what_age_explains_is_not_taken_for_a_labs_shift(term):
    options = {"n_terms": 5, "penalty_factor": {term: 0}, "cv": 2, "n_jobs": 1}
    if term.startswith("scale"):  # A computed term is a covariate even if it is penalised.
        options |= {"n_terms": 6, "penalty_factor": None}
    formula, excess = f"y ~ . - age + {term}", []
    for seed in range(0, 16, 2):
        data = labs(seed, [0.5] * 4, 100, offset=0, ages=[40, 50, 60, 70])
        pooled = vda(formula + " - lab", data, **options)
        fit = pickle.loads(pickle.dumps(vda(formula, data, study="lab", **options)))
        old = labs(seed + 1, [0.5], 1000, offset=0, ages=[68])
        shifted = old.assign(g0=old["g0"] + 2, g1=old["g1"] + 1)
        adapted = [model.adapt(shifted).assess(shifted).error for model in (fit, pooled)]
        excess.append(np.array([fit.assess(old).error, *adapted]) - pooled.assess(old).error)
    assert (np.mean(excess, axis=0) < 0.03).all()


def test_an_older_cohort_is_no_drift_and_its_age_is_asked_for():
    data = labs(0, [0.5] * 4, 100, offset=0, ages=[40, 50, 60, 70])
    x = scipy.sparse.csr_array(data.drop(columns=["y", "lab"]).to_numpy())
    names = [*data.columns[:10], "age"]
    options = {"study": data["lab"], "feature_names": names, "penalty_factor": {"age": 0}}
    fit, old = (
        vda_matrix(x, data["y"], n_terms=5, cv=2, **options),
        labs(1, [0.5], 200, offset=0, ages=[70]),
    )
    assert np.abs(fit.adapt(old, "y")._model.found.shifts).max() < 0.4
    with pytest.warns(VDAWarning, match="lacks the covariate 'age'"):
        fit.adapt(old.drop(columns="age"), "y")


def test_adapt_warns_where_it_did_not_help():
    cohort = labs(9, [0.5])
    with pytest.warns(VDAWarning, match="did not help in the training studies"):
        vda("y ~ .", labs(0, [0.5] * 4, effect=0.4, offset=0), n_terms=5, **QUICK).adapt(cohort)
    vda("y ~ .", labs(0, [0.5] * 4, offset=1.5), n_terms=5, **QUICK).adapt(cohort)


@quiet
def test_an_adapted_model_knows_its_rows_and_labels_its_figures(tmp_path):
    data, cohort = labs(0, [0.5] * 4, offset=1), labs(1, [0.5], offset=1)
    fit = vda("y ~ .", data, n_terms=[3, 5], **QUICK)
    local = pickle.loads(pickle.dumps(fit.adapt(cohort, {0: 1, 1: 1, 48: 0})))
    assert "adapted with the labels of 3 rows" in str(local.assess(cohort))
    assert "200 rows here match the training data" in str(local.assess(data))
    assert "Optimistic" not in str(local.assess(cohort[2:48])) + str(
        fit.adapt(cohort).assess(cohort)
    )
    local.report(tmp_path / "report.html", cohort)
    assert "adapted with the labels" in (tmp_path / "report.html").read_text("utf-8")
    assert local.cv_error == pytest.approx(fit.study_table()["adapted"].mean())
    other = fit.at(n_terms=8 - len(fit.selected)).adapt(cohort)
    assert "left out, before adapting" in text_of(other) and "and adapted to" not in text_of(other)


def test_copies_of_a_wide_row_stay_in_one_fold():
    x, y = np.random.default_rng(0).normal(size=(40, 200)), np.arange(40) % 2
    fit = vda_matrix(x, y, n_terms=10, freq_weights=np.arange(40) % 3 + 1, cv=5)
    sample = fit._model.setup.sample
    assert not any(
        np.isin(sample.origin[s.test], sample.origin[s.train]).any() for s in sample.splits
    )


def test_a_column_that_serves_as_an_option_is_no_predictor():
    data = labs(0, UNEVEN).assign(w=1.0 + np.arange(200) % 2, plate=["p", "q"] * 100)
    fit = vda("y ~ .", data, Penalty(ridge=1), study=data["lab"], weights=data["w"], cv=False)
    assert not {"lab", "w"} & set(fit.selected)
    assert "'lab' is the study" in said_in_fitting(data, study=data["lab"].to_numpy(), cv=False)[0]
    with pytest.raises(VDAError, match="lists the columns 'lab', 'plate'.*combine"):
        vda("y ~ .", data, study=["lab", "plate"])


def test_age_among_the_measurements_and_a_study_of_one_class_are_not_passed_over():
    with pytest.warns(VDAWarning, match="study= treats 'age' as a measurement"):
        fit = vda("y ~ .", labs(0, [0, 0.5, 0.4], ages=[40, 50, 60]), n_terms=3, **QUICK)
    assert fit.study_table()["within"].isna().tolist() == [True, False, False]


def test_update_notices_studies_that_no_longer_go_with_the_rows():
    data, options = labs(0, [0.5, 0.4]), {"n_terms": 2, "cv": 2}
    fit = vda("y ~ .", data.drop(columns="lab"), study=data["lab"].to_numpy(), **options)
    with pytest.warns(VDAWarning, match="'study' had a value for each of the old rows"):
        fit.update(data=data.drop(columns="lab")[::-1])
    fit = vda("y ~ .", data, study="lab", **options)
    data["lab"] = np.arange(100) % 2
    with pytest.raises(VDAError, match="'lab' has changed"):
        fit.update()
    assert fit.update(data=data).study_table()["cases"].tolist() == [50, 50]
