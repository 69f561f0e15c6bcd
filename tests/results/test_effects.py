"""What each variable does: the table, its bootstrap, the plots, the summary and subgroups."""

import pickle
import runpy

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.formula.api as smf
from helpers import GENES, measured
from matplotlib import pyplot
from scipy.special import expit

from vdastat import PenaltyPath, VDAError, datasets, load, vda, vda_matrix
from vdastat.model_selection.resampling import Resampling

QUICK = {"cv": 3, "n_jobs": 1}
FORMULA = "y ~ marker + ns(age, df=3) + stage + sex"


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def patients(seed=0, n=600):
    """Log odds: 0.5 for each unit of marker, 1 for stage III, and a U in age."""
    generator = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "marker": generator.normal(5, 2, n),
            "age": generator.uniform(30, 80, n),
            "stage": generator.choice(["I", "II", "III"], n),
            "sex": generator.choice(["f", "m"], n),
            "bili": generator.lognormal(0, 0.7, n),
            "smokes": generator.random(n) < 0.2,
            "grade": generator.integers(1, 4, n),
        }
    )
    log_odds = (
        0.5 * (data["marker"] - 5) + (data["stage"] == "III") + ((data["age"] - 55) / 18) ** 2
    )
    log_odds += (data["sex"] == "m") * np.log(data["bili"]) + data["smokes"] + 0.4 * data["grade"]
    latent = log_odds + generator.logistic(size=n)
    return data.assign(y=latent > 2.5, four=np.digitize(latent, [0.5, 2, 3.5]))


@pytest.fixture(scope="module")
def clinical():
    return vda(FORMULA, patients(), **QUICK)


def assert_by_hand(fit, data, table, weights=None):
    assert len(table)
    for row in table.itertuples():
        before, after = (
            fit.predict_proba(data.assign(**{row.variable: v})) for v in (row.reference, row.value)
        )
        changes = np.log(after / before)
        by_row = [changes[row.outcome] - changes.iloc[:, 0], (after - before)[row.outcome]]
        expected = np.average(by_row, axis=1, weights=weights)
        np.testing.assert_allclose(
            [np.log(row.odds_ratio), row.risk_difference], expected, atol=1e-7
        )


@pytest.mark.filterwarnings("ignore:The new data is unlike", "ignore:.*never predicts")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA + " + sex * log(bili) + smokes + C(grade)", {}),
        ("four ~ marker * stage + poly(age, 2)", {"decision": "linear"}),
        ("four ~ marker + stage + age", {"kernel": "rbf"}),
        ("four ~ marker + cut(age, c(0, 45, 65, Inf)) + I(bili / marker)", {"vertices": "ordered"}),
        ("y ~ . - four", {"blocks": {"a": ["marker", "bili"], "b": ["age", "stage"]}}),
        ("y ~ . - four", {"n_terms": 3, "weights": 1 + np.arange(300) % 4}),
    ],
)
def test_an_effect_is_a_difference_between_predictions(formula, options):
    data = patients(n=300)
    fit = vda(formula, data, **options, **QUICK)
    assert_by_hand(fit, data, fit.effects(), options.get("weights"))
    assert_by_hand(fit, new := patients(1, 50), fit.effects(new))


@pytest.mark.filterwarnings("ignore::vdastat.VDAWarning")
@pytest.mark.parametrize(
    ("value_kind", "options"),
    [
        ("counts", {}),
        ("counts", {"normalize": "ratio"}),
        ("counts", {"normalize": "rank"}),
        ("intensities", {}),
        ("ct", {"missing": "impute"}),
        ("ready", {"normalize": "zscore"}),
    ],
)
def test_effects_of_raw_values_are_in_their_own_units(value_kind, options):
    data, preprocess = measured(value_kind), None if value_kind == "ready" else value_kind
    formula = "y ~ ." if options else "y ~ . + g0:g4 + ns(g8, df=2)"
    keep = None if options else ["g0:g4", "ns(g8, df=2)"]
    fit = vda(formula, data, n_terms=6, keep=keep, preprocess=preprocess, **options, **QUICK)
    assert_by_hand(fit, data, table := fit.effects())
    first = table.iloc[0]
    assert [first.reference, first.value] == data[first.variable].quantile([0.25, 0.75]).tolist()


def test_effects_agree_with_a_logit_on_a_large_sample():
    data = patients(n=20_000)
    terms = "marker + stage + smokes + grade + I(age**2) + age + sex * np.log(bili)"
    logit = smf.logit(f"y ~ {terms}", data.astype({"y": int})).fit(disp=0)
    for row in vda(f"y ~ {terms}", data, "ridge", **QUICK).effects().itertuples():
        before, after = (
            logit.predict(data.assign(**{row.variable: v})) for v in (row.reference, row.value)
        )
        odds_ratio = np.exp(np.log(after / (1 - after) * (1 - before) / before).mean())
        assert row.odds_ratio == pytest.approx(odds_ratio, rel=0.06)
        assert row.risk_difference == pytest.approx((after - before).mean(), abs=0.01)


def test_the_rows_are_variables_and_levels_by_importance():
    formula = "y ~ ns(age, df=3) + relevel(stage, 'III') + marker + smokes + factor(grade) + noise"
    data = patients(n=2000).assign(noise=np.arange(2000) % 7)
    table = vda(formula, data, **QUICK).effects().set_index("variable")
    # Age comes second for its curve, though its quartiles have about the same risk.
    assert table.index.unique()[[0, 1, -1]].tolist() == ["marker", "age", "noise"]
    assert abs(np.log(table.loc["age", "odds_ratio"])) < 0.3
    assert table.loc["stage", ["reference", "value"]].to_numpy().tolist() == [
        ["III", "I"],
        ["III", "II"],
    ]
    assert table.loc["grade", "value"].tolist() == [2, 3] and table.loc["smokes", "value"] is True


def test_matrices_and_anndata_give_the_frames_effects():
    frame, options = measured("counts"), {"n_terms": 4, "preprocess": "counts", **QUICK}
    expected, x = vda("y ~ .", frame, **options).effects(), scipy.sparse.csr_matrix(frame[GENES])
    cells = anndata.AnnData(x, frame[["y"]].rename(index=str), pd.DataFrame(index=GENES))
    by_matrix, by_cells = (
        vda_matrix(x, frame["y"], feature_names=GENES, **options),
        vda("y ~ .", cells, **options),
    )
    for table in (
        by_matrix.effects(),
        by_matrix.effects(x),
        by_cells.effects(),
        by_cells.effects(cells),
    ):
        pd.testing.assert_frame_equal(table, expected, rtol=1e-3)


def test_a_loaded_model_asks_for_rows_and_keeps_its_summary(clinical, tmp_path):
    clinical.save(tmp_path / "fit.vda")
    loaded = load(tmp_path / "fit.vda")
    assert str(loaded.summary()) == str(clinical.summary())
    with pytest.raises(VDAError, match="data="):
        loaded.effects()
    for table in (
        loaded.effects(patients()),
        load(tmp_path / "fit.vda", data=patients()).effects(),
    ):
        pd.testing.assert_frame_equal(table, clinical.effects())
    with pytest.raises(VDAError, match="original fit"):
        loaded.effects(patients(), bootstrap=20)
    assert "odds ratio  " not in str(loaded.at("1se").summary())


def test_a_bootstrap_is_seeded_and_covers():
    covered = []
    for seed in range(6):
        generator = np.random.default_rng(seed)
        x = generator.normal(size=(200, 3))
        fit = vda_matrix(x, generator.random(200) < expit(x @ [1, 0.6, 0] - 1), n_terms=3, **QUICK)
        table = fit.effects(bootstrap=39).set_index("variable").sort_index()
        truth = np.exp((table["value"] - table["reference"]) * [1, 0.6, 0])
        covered += truth.between(table["odds_ratio_lower"], table["odds_ratio_upper"]).tolist()
        assert table.loc["x0", "risk_difference_lower"] > 0
    assert np.mean(covered) > 0.8 and "percentile intervals" in str(fit.effects(bootstrap=20))
    tables = [
        fit.effects(bootstrap=20, random_state=s, n_jobs=j) for s, j in ((1, 1), (1, 2), (2, 1))
    ]
    assert tables[0].equals(tables[1]) and not tables[0].equals(tables[2])


def test_a_bootstrap_draws_subjects_within_studies_and_selects_again():
    subjects, studies = np.arange(90) // 3, np.arange(90) // 45
    fit = vda(
        "y ~ .", measured("ready", effect=1), n_terms=3, cv_groups=subjects, study=studies, **QUICK
    )
    models = Resampling.of(fit._fitted, "", None, None, None).bootstrap(5, lambda model: model)
    for sample in (model.setup.sample for model in models):
        times = sample.weights.copies
        assert (times.reshape(30, 3) == times[::3, None]).all() and times.max() > 1
        assert np.bincount(studies, times).tolist() == [45, 45]
        assert all(not set(subjects[s.train]) & set(subjects[s.test]) for s in sample.splits)
    assert len({tuple(model.terms) for model in models}) > 1
    assert "only the spread" in " ".join(str(fit.effects(bootstrap=20)).split())


def test_a_curve_is_the_mean_probability():
    fit = vda(FORMULA + " + sex * log(bili)", data := patients(), **QUICK)
    ax = fit.plot_effects("bili", by="sex")
    assert [text.get_text() for text in ax.get_legend().texts] == ["sex = f", "sex = m"]
    for line, sex in zip(ax.lines, "fm", strict=True):
        value, risk = line.get_xydata()[10]
        assert risk == pytest.approx(
            fit.predict_proba(data.assign(bili=value, sex=sex))[True].mean()
        )
    assert fit.plot_effects().axes[0].get_xlabel() == "marker"
    band = fit.update(n_terms=3).plot_effects("marker", bootstrap=20).collections[0]
    assert 0.03 < np.ptp(band.get_paths()[0].vertices[[25, -26], 1]) < 0.3


def read_nomogram(ax, row):
    """As a user would: the points of each value, and then the risks under their total."""
    rulers = {label.get_text(): {} for label in ax.get_yticklabels()}
    for text in ax.texts:
        rulers[list(rulers)[round(text.get_position()[1])]][text.get_text()] = text.get_position()[
            0
        ]
    total = 0
    for name, value in row.items():
        (total,) = {
            round(total + marks[str(value)], 6)
            for ruler, marks in rulers.items()
            if ruler.split(",")[0] == name and str(value) in marks
        }
    totals = sorted((float(text), x) for text, x in rulers["Total points"].items())
    place, risks = np.interp(total, *zip(*totals, strict=True)), []
    for marks in (own for name, own in rulers.items() if name.startswith("Risk")):
        x, shares = np.transpose(sorted((x, float(text[:-1]) / 100) for text, x in marks.items()))
        risks.append(expit(np.interp(place, x, np.log(shares / (1 - shares)))))
    return risks


@pytest.mark.parametrize(("response", "options"), [("y", {}), ("four", {"vertices": "ordered"})])
def test_reading_a_nomogram_gives_the_risk(response, options):
    fit = vda(f"{response} ~ marker + ns(age, df=3) + stage", patients(n=2000), **options, **QUICK)
    ax = fit.plot_nomogram()
    for row in ({"marker": 4, "age": 40, "stage": "III"}, {"marker": 6, "age": 70, "stage": "I"}):
        at_least = 1 - fit.predict_proba(row).to_numpy()[0].cumsum()[:-1]
        np.testing.assert_allclose(read_nomogram(ax, row), at_least, atol=0.003)


def test_a_nomogram_says_what_it_cannot_draw():
    data = patients()
    fits = {
        "unordered": vda("four ~ marker", data, **QUICK),
        "joins several": vda("y ~ sex * log(bili)", data, "ridge", **QUICK),
        "kernel": vda("y ~ marker", data[:100], kernel="rbf", **QUICK),
        "moves the others": vda(
            "I(y > 0) ~ .", measured("counts"), preprocess="counts", n_terms=2, **QUICK
        ),
        "1 to 20": vda("I(y > 0) ~ .", measured("ready"), "ridge", **QUICK),
    }
    for message, fit in fits.items():
        with pytest.raises(VDAError, match=message):
            fit.plot_nomogram()


def test_a_summary_speaks_by_variable(clinical, tmp_path):
    text, table = str(clinical.summary(top=3)), clinical.effects()
    assert "II vs I" in text and "III vs I" in text and "curved" in text and "df=3)[" not in text
    assert f"{table['odds_ratio'][table['value'] == 'III'].item():.2f}" in text
    assert "Effects" in [ax.get_title() for ax in clinical.plot().axes]
    assert "ns(age, df=3) has knots at" in str(clinical.equation())
    clinical.report(tmp_path / "fit.html", patients(1), by="sex")
    page = (tmp_path / "fit.html").read_text()
    assert "<h2>Effects</h2>" in page and "risk difference" in page and "By sex" in page


@pytest.mark.parametrize("k", [2, 3])
def test_the_path_the_plots_and_the_table_share_the_equations_scale(k):
    wine = datasets.load("wine").pipe(lambda d: d[d["cultivar"].isin(d["cultivar"].unique()[:k])])
    fit = vda("cultivar ~ .", wine, PenaltyPath(euclidean=1, n=12), decision="linear", **QUICK)
    path, point = fit.coef_path(), fit.path["cv_mean"].idxmin()
    per_sd = fit.equation().loc["proline"].to_numpy()[int(k == 2) :] * wine["proline"].std(ddof=0)
    np.testing.assert_allclose(path["proline"].iloc[point], per_sd)
    assert fit.selection_table().loc["proline", "size"] == pytest.approx(np.linalg.norm(per_sd))
    heights = [line.get_ydata()[point] for line in fit.plot_path(top=13).lines[1:]]
    assert np.isclose(heights, np.linalg.norm(per_sd)).any()
    assert len(path) == len(fit.path) and not path.iloc[0].any()


def test_subgroups_have_the_measures_of_their_own_rows(clinical):
    new = patients(1)
    table = clinical.assess(new, by="sex").subgroups
    alone = clinical.assess(new.query("sex == 'f'"))
    for name in ("error", "auc", "sensitivity", "calibration_slope"):
        found = table.loc["f", [name, f"{name}_low", f"{name}_high"]].tolist()
        assert found == pytest.approx([getattr(alone, name), *getattr(alone, f"{name}_interval")])
    site = np.where(new["y"] & (new.index < 80), "cases", np.where(new.index > 590, "few", "rest"))
    result = clinical.assess(new, by=pd.Series(site).mask(new.index == 100))
    assert result.subgroups["note"].to_dict() == {
        "cases": "one class only, True",
        "few": "too few rows to judge",
        "rest": "",
        "(missing)": f"one class only, {new['y'][100]}",
    }
    assert "cases has one class only" in str(result) and alone.subgroups is None
    with pytest.raises(VDAError, match="pandas.cut"):
        clinical.assess(new, by="age")


def test_r_functions_do_what_they_do_in_r(tmp_path):
    data = patients().assign(age=lambda d: d["age"].round())
    bands = pd.cut(data["age"], [30, 50, 65, np.inf], include_lowest=True).astype(str)
    by_hand = data.assign(
        band=bands, low=data["marker"].clip(upper=4), high=data["marker"].clip(lower=6)
    )
    formula = "y ~ pmin(marker, 4) + pmax(marker, 6) + as.numeric(smokes)"
    fit = vda(
        formula + " + cut(age, c(30, 50, 65, Inf), include.lowest=TRUE)", data, "ridge", **QUICK
    )
    same = vda("y ~ low + high + smokes + band", by_hand, "ridge", **QUICK)
    np.testing.assert_allclose(fit.predict_proba(data), same.predict_proba(by_hand), atol=1e-3)
    assert [name.split(")[")[-1] for name in fit.equation().index[-3:]] == [
        "[30,50]]",
        "(50,65]]",
        "(65,Inf]]",
    ]
    assert pickle.loads(pickle.dumps(fit)).predict(data).equals(fit.predict(data))
    (fit := vda(formula, data, "ridge", **QUICK)).export(tmp_path / "scorer.py")
    scored = runpy.run_path(str(tmp_path / "scorer.py"))["predict_proba"](data.to_dict("records"))
    np.testing.assert_allclose(pd.DataFrame(scored), fit.predict_proba(data))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ rcs(age, 4)", r"ns\(x, df=3\)"),
        ("y ~ marker + offset(age)", "penalty_factor"),
        ("Surv(age, y) ~ marker", "within five years"),
        ("y ~ cut(age, 3)", "breaks written out"),
        ("y ~ cut(age, c(40, 60))", "no band for the value"),
        ("y ~ as.numeric(stage)", "stage.map"),
    ],
)
def test_other_r_functions_name_their_replacement(formula, message):
    with pytest.raises(VDAError, match=message):
        vda(formula, patients())


def test_se_fit_names_its_replacement(clinical):
    with pytest.raises(TypeError, match="bootstrap"):
        clinical.predict(patients(), se_fit=True)


def test_a_spline_is_not_marked_both_up_and_down():
    dose = np.linspace(-2, 2, 200)
    fit = vda("y ~ ns(dose, df=4)", {"dose": dose, "y": np.abs(dose) > 1}, cv=3)
    markers = fit.markers()
    assert markers["effect"][markers["class"].astype(bool)].pipe(np.sign).nunique() == 2
    assert set(markers["direction"]) == {"varies"}


def test_a_number_in_bands_has_an_effect_for_each():
    data = patients().round({"age": 0})
    fit = vda(
        "y ~ cut(age, c(0, 35, 75, Inf)) + I(marker > 8) + pmax(bili, 2)", data, "ridge", **QUICK
    )
    table = fit.effects()
    assert_by_hand(fit, data, table)
    assert table.query("variable != 'bili'")["odds_ratio"].ne(1).sum() == 3
    text = str(fit.summary())
    assert "76 to 80 vs 30 to 35" in text and text.count("curved") == 1
    assert "36 to 75" in [own.get_text() for own in fit.plot_nomogram().texts]
    assert len(fit.plot_effects("age", by="marker").lines) == 2


def test_a_missing_value_that_the_formula_reads_has_an_effect():
    data = patients()
    data["bili"] = data["bili"].mask(data["y"] & (data.index % 2 == 0))
    fit = vda("y ~ is.na(bili) + bili.fillna(0) + stage", data, **QUICK)
    assert_by_hand(fit, data, table := fit.effects(variables="bili"))
    assert np.isnan(table["value"][1]) and table["odds_ratio"][1] > 10
    assert "missing vs" in str(pickle.loads(pickle.dumps(fit)).summary())
    assert "missing" in [own.get_text() for own in fit.plot_nomogram().texts]


def test_values_far_from_zero_get_the_digits_that_part_them():
    data = patients()
    data = data.assign(ph=7.4 + data["marker"] / 1e4, year=2000 + data["age"] / 10)
    fit = vda("y ~ ph + ns(year, df=3)", data, **QUICK)
    low, high = data["ph"].quantile([0.25, 0.75])
    assert f"{high:.5f} vs {low:.5f}" in str(fit.summary())
    marks = {own.get_text(): own.get_position()[0] for own in fit.plot_nomogram().texts}
    assert {"2003", "2007"} <= set(marks) and all(-1 < x < 101 for x in marks.values())
