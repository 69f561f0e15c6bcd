"""The measures of `assess` and `cross_validate`, against other packages."""

import html.parser

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.api as sm
from helpers import LIGHT, blobs, clinic_frame
from matplotlib import pyplot
from sklearn import metrics
from statsmodels.stats.proportion import proportion_confint

from vdastat import PenaltyPath, VDAError, cross_validate, vda, vda_matrix
from vdastat.metrics.intervals import mean_auc


def test_delongs_variance_is_that_of_proc():
    """The figures are from ci.auc in R's pROC 1.18.0."""
    truth = np.array([0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 0, 1, 0, 1, 0, 0, 1])
    score = np.array(
        [10, 20, 20, 35, 40, 50, 70, 35, 50, 60, 80, 90, 90, 5, 65, 60, 30, 15, 45, 75]
    )
    auc, influence = mean_auc(np.c_[-score, score], truth, np.array([1]), np.ones(20))
    variance = sum((truth == c).sum() * influence[truth == c].var(ddof=1) for c in (0, 1))
    assert [auc - 1.959964 * np.sqrt(variance), auc] == pytest.approx([0.652873420892, 5 / 6])


@pytest.fixture(params=["assess", "cross_validate"])
def validated(request):
    """A function from data and options to the result, the probabilities and the truth."""

    def validate(data, positive=None):
        if request.param == "cross_validate":
            result = cross_validate("y ~ .", data, LIGHT, cv=4, positive=positive)
            return result, result.probabilities, data["y"]
        fit, new = vda("y ~ .", data[:100], LIGHT, cv=3), data[100:]
        return fit.assess(new, positive=positive), fit.predict_proba(new), new["y"]

    return validate


def assert_interval(result, name, for_independent_rows):
    """Four folds multiply the variance by 1 + 4 / 3, and some limits are then stretched."""
    (low, high), expected = getattr(result, f"{name}_interval"), list(for_independent_rows)
    if hasattr(result, "folds"):
        assert low < expected[0] and expected[1] < high
        assert (high - low) / np.ptp(expected) == pytest.approx(np.sqrt(1 + 4 / 3), rel=0.1)
    else:
        assert [low, high] == pytest.approx(expected)


def test_two_classes(validated):
    result, probabilities, truth = validated(clinic_frame(450).query("y != 'CML'"), "ALL")
    has, called = truth == "ALL", probabilities["ALL"] > 0.5
    assert result.auc == pytest.approx(metrics.roc_auc_score(has, probabilities["ALL"]))
    pairs = {"sensitivity": called[has], "specificity": ~called[~has]}
    for name, hits in (pairs | {"ppv": has[called], "npv": ~has[~called]}).items():
        interval = scipy.stats.binomtest(hits.sum(), len(hits)).proportion_ci(method="wilson")
        assert getattr(result, name) == pytest.approx(hits.mean())
        assert_interval(result, name, interval)
    logit = sm.Logit(has, sm.add_constant(np.log(probabilities["ALL"] / probabilities["AML"]))).fit(
        disp=0
    )
    assert result.calibration_slope == pytest.approx(logit.params.iloc[1])
    sandwich = logit.model.fit(disp=0, cov_type="HC0")
    widest = max(logit, sandwich, key=lambda each: each.bse.iloc[1])
    assert_interval(result, "calibration_slope", widest.conf_int().iloc[1])
    shift = sm.GLM(has, np.ones(len(has)), sm.families.Binomial(), logit.model.exog[:, 1]).fit()
    assert result.calibration_intercept == pytest.approx(shift.params.iloc[0])
    widest = max(shift, shift.model.fit(cov_type="HC0"), key=lambda each: each.bse.iloc[0])
    assert_interval(result, "calibration_intercept", widest.conf_int().iloc[0])
    false, true, _ = metrics.roc_curve(has, probabilities["ALL"], drop_intermediate=False)
    np.testing.assert_allclose(result.plot_roc().lines[1].get_xydata(), np.c_[false, true])
    assert "With ALL as positive" in str(result.summary()) and result.weighted_kappa is None
    pyplot.close("all")


def test_ordered_classes(validated):
    data = clinic_frame(300)
    order = ["CML", "ALL", "AML"]
    result, probabilities, truth = validated(data.assign(y=pd.Categorical(data["y"], order, True)))
    truth, called = truth.cat.codes, probabilities.to_numpy().argmax(axis=1)
    areas = metrics.roc_auc_score(truth, probabilities, multi_class="ovr", average=None)
    np.testing.assert_allclose([result.auc, *result.per_class["auc"]], [areas.mean(), *areas])
    assert result.weighted_kappa == pytest.approx(
        metrics.cohen_kappa_score(truth, called, weights="quadratic")
    )
    assert result.grade_error == pytest.approx(np.abs(truth - called).mean())
    assert result.sensitivity is None and "Grade error" in str(result.summary())


def test_the_interval_of_the_mean_auc_has_the_right_width():
    fit = vda_matrix(*blobs(), LIGHT)
    results = [fit.assess(*blobs(n=150, seed=seed)) for seed in range(1, 101)]
    reach = np.mean([np.ptp(result.auc_interval) / 2 for result in results])
    assert reach == pytest.approx(1.96 * np.std([result.auc for result in results]), rel=0.2)


def test_no_error_at_all_still_has_an_interval():
    x, codes = blobs(n=63, shift=20)
    once, often = (cross_validate(x, codes, LIGHT, cv=3, cv_repeats=r) for r in (1, 4))
    expected = proportion_confint(0, 63 / 2.5, method="wilson")  # Three folds give 1 + 3 / 2.
    assert tuple(once.error_interval) == pytest.approx(expected) == tuple(often.error_interval)
    assert once.auc == 1 > once.auc_interval[0] == often.auc_interval[0]
    grouped = cross_validate(x, codes, LIGHT, cv=3, cv_groups=np.arange(63) // 3)
    assert grouped.error_interval[1] == pytest.approx(
        proportion_confint(0, 21 / 2.5, method="wilson")[1]
    )
    for text in (repr(once), once.summary(), vda_matrix(x, codes, LIGHT, cv=3).summary()):
        assert "0.0% to 13.2%" in str(text) and "SE 0.0%" not in str(text)


def test_predictive_values_follow_the_prior():
    (x, codes), new = blobs(k=2), blobs(n=400, k=2, seed=1)
    result = vda_matrix(x, codes, LIGHT, cv=3).assess(*new, prior={1: 0.1}, costs={1: 9})
    true, false = 0.1 * result.sensitivity, 0.9 * (1 - result.specificity)
    assert result.ppv == pytest.approx(true / (true + false))


@pytest.mark.parametrize("metric", ["auc", "log_loss"])
def test_the_new_metrics_are_those_of_the_held_out_probabilities(metric):
    x, codes = blobs(n=400, k=2)
    train, test = np.arange(200), np.arange(200, 400)
    path = vda_matrix(
        x, codes, PenaltyPath(n=3), cv=[(train, test)], metric=metric, decision="vertex"
    ).path
    fold = vda_matrix(x[train], codes[train], PenaltyPath(n=3), cv=False).at(
        vda_matrix(x, codes, PenaltyPath(n=3), cv=False).penalty
    )
    score = -fold.transform(x[test]).to_numpy()[:, 0]
    losses = [
        metrics.log_loss(codes[test], scipy.special.expit(t * score))
        for t in np.geomspace(1, 999, 99)
    ]
    expected = 1 - metrics.roc_auc_score(codes[test], score) if metric == "auc" else min(losses)
    assert path["cv_mean"].iloc[-1] == pytest.approx(
        expected, abs=1e-3 if metric == "auc" else 0.02
    )


class Page(html.parser.HTMLParser):
    def __init__(self, file):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(file.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.text += text


@pytest.mark.parametrize("classes", [["ALL", "AML"], ["ALL", "AML", "CML"]])
def test_the_report_is_one_page_in_which_names_stay_text(tmp_path, classes):
    name = "<script>$x$</script>"
    train, test = (
        clinic_frame(seed=seed)
        .loc[lambda d: d["y"].isin(classes)]
        .replace({"y": {"AML": name}})
        .rename(columns={"age": name, "y": f"y{name}"})
        for seed in (0, 1)
    )
    before = pyplot.get_fignums()
    fit = vda(f"`y{name}` ~ .", train, n_terms=3, decision="linear")
    fit.report(tmp_path / "fit.html", test, positive="ALL" if len(classes) == 2 else None)
    page = Page(tmp_path / "fit.html")
    assert (
        "script" not in page.tags and page.text.count(name) > 5 and pyplot.get_fignums() == before
    )
    assert len(page.sources) == 7 + (len(classes) == 2)  # Two classes add a decision curve.
    assert all(s.startswith("data:image/png") for s in page.sources)
    for part in (
        "Equation",
        "Markers",
        "AUC",
        "Wu and Lange 2010",
        "Newcombe",
        f"numpy {np.__version__}",
    ):
        assert part in page.text


def test_a_report_needs_a_folder_and_data_for_its_options(clinic, tmp_path):
    fit = vda("y ~ .", clinic, LIGHT)
    with pytest.raises(VDAError, match="folder that exists"):
        fit.report(tmp_path / "absent" / "fit.html")
    with pytest.raises(VDAError, match="data="):
        fit.report(tmp_path / "fit.html", positive="AML")
