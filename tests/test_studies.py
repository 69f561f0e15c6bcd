"""`study=`, `adapt` and the warning, on simulated labs whose shifts are known."""

import pickle
import re

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
from helpers import ROOT
from matplotlib import pyplot
from scipy.special import softmax

import vdastat
from vdastat import Penalty, VDAError, VDAWarning, cross_validate, vda, vda_matrix
from vdastat.adaptation.shift import nearest_mix

GENES = [f"g{j}" for j in range(60)]
EFFECTS = 1.6 * (np.arange(60) // 4 == np.arange(3)[:, None])  # four genes mark each class
ignore_drift = pytest.mark.filterwarnings("ignore:The new data is unlike")


def shift_of(lab, size=1.0):
    return size * np.random.default_rng(lab + 100).standard_normal(60)


def lab(number, sizes=(30, 30, 30), size=1.0, seed=0):
    codes = np.repeat([0, 1, 2], sizes)
    noise = np.random.default_rng([number, seed]).standard_normal((len(codes), 60))
    frame = pd.DataFrame(noise + EFFECTS[codes] + shift_of(number, size), columns=GENES)
    return frame.assign(y=np.array(list("abc"))[codes], lab=f"L{number}")


def pooled(*frames):
    return pd.concat(frames or [lab(n) for n in range(3)], ignore_index=True)


def error(fit, rows):
    return (fit.predict(rows) != rows["y"]).mean()


@pytest.fixture(scope="module")
def fit():
    return vda("y ~ .", pooled(), n_terms=9, study="lab", cv=3)


@pytest.fixture(scope="module")
def one_lab():
    return vda("y ~ . - lab", lab(0, (60, 60, 60), size=0), n_terms=9, cv=3)


@pytest.mark.parametrize("options", [{"n_terms": 6}, {"max_terms": 6}], ids=["panel", "path"])
def test_a_gene_that_marks_a_lab_or_works_in_one_is_not_chosen(options):
    data = pooled(lab(0, (50, 10, 20), 0), lab(1, (10, 50, 20), 0), lab(2, (20, 20, 20), 0))
    data["g50"] += 6 * (data["lab"] == "L0") - 6 * (data["lab"] == "L1")
    data["g51"] += 7 * ((data["lab"] == "L0") & (data["y"] == "a"))
    assert "g51" in vda("y ~ . - lab", data, cv=3, **options).selected
    assert not {"g50", "g51"} & set(vda("y ~ .", data, study="lab", cv=3, **options).selected)


@ignore_drift
def test_cross_validate_leaves_out_each_study_and_learns_inside_the_fold():
    data, options = pooled(), {"n_terms": 6, "study": "lab"}
    run = cross_validate("y ~ .", data, cv=3, inner_cv=3, **options)
    new = data[data["lab"] == "L1"]
    alone = vda("y ~ .", data.drop(new.index), cv=3, **options)
    np.testing.assert_allclose(
        run.probabilities.loc[new.index], alone.predict_proba(new), atol=1e-4
    )
    expected = [error(alone, new), error(alone.adapt(new), new)]
    assert run.studies.loc["L1", ["left_out", "adapted"]].tolist() == pytest.approx(expected)
    assert run.error == pytest.approx(run.studies["left_out"].mean()) and len(run.folds) == 3
    assert run.studies["within"].mean() < run.error and "left out, adapted" in str(run.summary())


@ignore_drift
def test_the_summary_and_the_sets_are_true_of_a_new_study(fit):
    loaded, labs = pickle.loads(pickle.dumps(fit)), [lab(n) for n in range(3, 23)]
    table = loaded.study_table()
    assert table.equals(fit.study_table()) and "Error by study" in str(loaded.summary())
    assert table["within"].mean() < 0.1 < np.mean([error(fit, new) for new in labs])
    assert table["adapted"].mean() < table["left_out"].mean()
    for models in ([loaded] * 20, [loaded.adapt(new) for new in labs]):
        sets = [
            m.predict_set(new).to_numpy()[np.arange(90), np.arange(90) // 30]
            for m, new in zip(models, labs, strict=True)
        ]
        assert np.mean(sets) > 0.85


def test_the_figure_shows_each_class_mean_in_each_study(fit):
    figure = pickle.loads(pickle.dumps(fit)).plot_studies(top=2)
    gene, drawn = figure.axes[0].get_title(), [line.get_ydata() for line in figure.axes[0].lines]
    means = pooled().groupby(["lab", "y"])[gene].mean()
    assert np.corrcoef(np.ravel(drawn), means)[0, 1] == pytest.approx(1)
    pyplot.close("all")


def test_studies_that_say_little_of_transfer_are_named():
    with pytest.raises(VDAError, match="cannot be told apart.*'a'.*'b', 'c'"):
        vda("y ~ .", pooled(lab(0, (30, 0, 0)), lab(1, (0, 30, 30))), study="lab")
    with pytest.warns(VDAWarning, match=r"Only one study has class 'c' \(in 'L1'\)"):
        fit = vda("y ~ .", pooled(lab(0, (30, 30, 0)), lab(1)), n_terms=6, study="lab", cv=3)
    assert fit.study_table().loc["L1", "left_out"] >= 1 / 3
    alone = vda("y ~ .", lab(0), n_terms=6, study="lab", cv=3)
    assert "nothing is known about transfer" in str(alone.summary())
    with pytest.raises(VDAError, match="study is missing in row 0"):
        vda("y ~ .", pooled().assign(lab=lambda d: d["lab"].mask(d.index == 0)), study="lab")


@ignore_drift
@pytest.mark.parametrize("sizes", [(40, 40, 40), (96, 12, 12), (0, 120, 0)])
@pytest.mark.parametrize("name", ["fit", "one_lab"])
def test_adapt_recovers_a_known_shift_and_mix(request, name, sizes):
    model = pickle.loads(pickle.dumps(request.getfixturevalue(name)))
    local = model.adapt(lab(7, sizes).drop(columns="y"))
    found, columns = local._model.adaptation, [GENES.index(gene) for gene in model.selected]
    home = np.mean([shift_of(n) for n in range(3)], axis=0) * (name == "fit")
    np.testing.assert_allclose(found.mix, np.array(sizes) / 120, atol=0.08)
    np.testing.assert_allclose(found.shifts, (shift_of(7) - home)[columns], atol=0.45)
    assert error(local, lab(7, (300, 300, 300), seed=1)) < 0.1
    assert not min(sizes) or "shift could be told" in " ".join(str(local.summary()).split())


@pytest.mark.parametrize("sizes", [(1, 1, 1), (2, 0, 0), (30, 30, 30), (60, 0, 0)])
def test_with_no_shift_adapt_changes_little(one_lab, sizes):
    new = lab(5, (300, 300, 300), size=0, seed=1)
    local = one_lab.adapt(lab(5, sizes, size=0))
    # A cohort of one class also changes the mix that the model expects, which is no shift.
    prior = dict.fromkeys(one_lab.classes, 1 / 3) if sizes == (60, 0, 0) else None
    assert (local.predict(new, prior=prior) == one_lab.predict(new, prior=prior)).mean() > 0.97


@ignore_drift
def test_a_change_of_scale_is_undone(one_lab):
    def measured(rows):
        return rows.assign(**{gene: 10 * rows[gene] + 50 for gene in GENES})

    local = one_lab.adapt(measured(lab(7, (60, 15, 15))))
    assert local._model.adaptation.scale == pytest.approx(10, rel=0.1)
    assert error(local, measured(lab(7, (200, 200, 200), seed=1))) < 0.1


@ignore_drift
def test_labels_settle_what_one_column_cannot():
    generator, codes = np.random.default_rng(0), np.arange(200) % 2
    fit = vda_matrix((generator.standard_normal(200) + 1.5 * codes)[:, None], codes, n_terms=1)
    cohort = generator.standard_normal((40, 1)) + 1.5  # class 0, shifted to where class 1 was
    assert "could not be told" in " ".join(str(fit.adapt(cohort).summary()).split())
    anchored = fit.adapt(cohort, dict.fromkeys(range(8), 0))
    assert anchored._model.adaptation.mix[0] > 0.7
    assert anchored.predict(cohort).mean() < fit.adapt(cohort).predict(cohort).mean() - 0.1


@ignore_drift
def test_the_adapted_model_is_frozen_and_whole(fit, tmp_path):
    new = lab(7, (60, 15, 15))
    fit.adapt(new).save(tmp_path / "local")
    local = vdastat.load(tmp_path / "local")
    equation, chances = local.equation(), local.predict_proba(new)
    scores = equation.iloc[0] + new[equation.index[1:]] @ equation.iloc[1:]
    np.testing.assert_allclose(softmax(scores, axis=1), chances, atol=1e-9)
    np.testing.assert_allclose(local.predict_proba(new.iloc[[3]]), chances.iloc[[3]])
    assert local.selected == fit.selected and len(local.markers()) and len(local.selection_table())
    local.report(tmp_path / "local.html", new)
    for work in (
        lambda: local.adapt(new),
        lambda: local.at(n_terms=3),
        local.stability,
        lambda: local.infer(new),
    ):
        with pytest.raises(VDAError, match="frozen"):
            work()


def test_absent_genes_are_replaced_and_priced():
    new, stated, real = lab(5, (900, 900, 900), size=0), [], []
    for seed in range(6):
        fit = vda("y ~ . - lab", lab(0, (60, 60, 60), 0, seed), n_terms=9, cv=3)
        lost = [gene for gene in fit.selected if gene in GENES[:4]]
        with pytest.warns(VDAWarning, match=f"lacks '{lost[0]}'"):
            local = fit.adapt(new.drop(columns=lost).iloc[::30])
        assert set(local.selected) == set(fit.selected) - set(lost)
        stated.append(np.diff(local._model.adaptation.errors))
        real.append(error(local, new) - error(fit, new))
    assert np.mean(stated) == pytest.approx(np.mean(real), abs=0.03)
    with pytest.raises(VDAError, match="too little of the model"):
        fit.adapt(new.drop(columns=fit.selected))


@ignore_drift
def test_a_model_of_release_0_2_can_be_adapted():
    folder, genes = ROOT / "tests" / "fixtures", ["dose", "count", "noise", "u", "age"]
    old, rows = (
        vdastat.load(folder / "0.2.0" / "path.vda"),
        pd.read_csv(folder / "0.1.0" / "train.csv"),
    )
    moved = rows.assign(**{gene: rows[gene] + 3 * rows[gene].std() for gene in genes})
    assert error(old.adapt(moved), moved) < error(old, rows) + 0.08 < error(old, moved)


@pytest.mark.parametrize("name", ["fit", "one_lab"])
def test_predict_notices_another_lab_but_not_another_mix(request, name):
    model, size = request.getfixturevalue(name), float(name == "fit")
    for seed in range(1, 21):
        for sizes in ((4, 4, 4), (0, 40, 0), (200, 20, 0)):
            model.predict(lab(0, sizes, size, seed))
    with pytest.warns(VDAWarning, match=r"any mix of classes.*fit\.adapt"):
        model.predict(lab(9, (10, 10, 10)))


def test_assess_counts_a_class_that_the_model_never_saw():
    fit, new = vda("y ~ . - lab", lab(0, (40, 40, 0), 0), n_terms=4), lab(1, (20, 20, 5), 0)
    known = fit.assess(new[new["y"] != "c"])
    with pytest.warns(VDAWarning, match="5 rows of class 'c'"):
        found = fit.assess(new)
    assert found.error == pytest.approx((40 * known.error + 5) / 45)
    assert found.confusion.loc["c"].sum() == 5 and found.log_loss == pytest.approx(known.log_loss)
    assert found.sensitivity == known.sensitivity


@ignore_drift
@pytest.mark.parametrize("form", [scipy.sparse.csr_array, scipy.sparse.csc_array, anndata.AnnData])
@pytest.mark.parametrize(
    "options", [{"penalty": Penalty(0.01, 0.03, 0.1)}, {"n_terms": 5, "normalize": "rank"}]
)
def test_studies_give_the_same_fit_in_every_storage(form, options):
    data = pooled()
    x = np.maximum(data[GENES].to_numpy(), 0)
    x[5, 0] = np.nan
    options |= {"study": data["lab"].to_numpy(), "weights": np.linspace(1, 2, 270), "cv": 2}
    options |= {"missing": "impute", "tol": 1e-9, "cv_groups": np.arange(270) // 2}
    fit, expected = (vda_matrix(each, data["y"].to_numpy(), **options) for each in (form(x), x))
    np.testing.assert_allclose(fit.predict_proba(form(x)), expected.predict_proba(x), atol=1e-3)
    np.testing.assert_allclose(
        fit.adapt(form(x[:90])).predict_proba(form(x)),
        expected.adapt(x[:90]).predict_proba(x),
        atol=1e-3,
    )


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": "rbf", "n_terms": 4},
        {"penalty": "ensemble"},
        {"groups": {"s": GENES[:9], "t": GENES[5:14]}},
    ],
)
def test_every_kind_takes_studies_beside_a_factor(options):
    data = pooled().assign(sex=["f", "m"] * 135)
    fit = vda("y ~ .", data, study="lab", normalize="zscore", cv=2, **options)
    assert fit.study_table()["within"].max() < 0.4
    assert fit.study_table()["adapted"].isna().all() == ("kernel" in options)


@ignore_drift
@pytest.mark.parametrize("sizes", [(1, 0, 0), (1, 1, 1), (3, 3, 2)])
def test_a_small_cohort_does_not_make_the_sets_too_bold(fit, sizes):
    covered = [
        fit.adapt(lab(n, sizes, seed=1))
        .predict_set(lab(n))
        .to_numpy()[range(90), np.arange(90) // 30]
        for n in range(3, 33)
    ]
    assert np.mean(covered) > 0.85


@ignore_drift
def test_adapt_warns_of_labels_that_disagree_and_of_a_filled_column(fit):
    new = lab(7)
    with pytest.warns(VDAWarning, match="of the 90 labelled rows wrongly.*preprocess='ct'"):
        fit.adapt(new[GENES], new["y"].sample(frac=1, random_state=0).to_numpy())
    with pytest.warns(VDAWarning, match=f"'{fit.selected[0]}' shifted far more"):
        fit.adapt(new.assign(**{fit.selected[0]: -20.0}))


@ignore_drift
@pytest.mark.parametrize("method", ["zscore", "rank"])
def test_the_equation_holds_for_a_lab_that_lacks_columns(method):
    new, fit = lab(7), vda("y ~ .", pooled(), n_terms=6, study="lab", normalize=method, cv=2)
    own = new[GENES[:36]]
    local = fit.adapt(own)
    equation = local.equation()
    factor, offset = re.search(r"times (\S+), plus (\S+),", equation.attrs["inputs"]).groups()
    values = (
        scipy.stats.zscore(own, axis=1) if method == "zscore" else (own.rank(axis=1) - 0.5) / 36
    )
    values = pd.DataFrame(np.asarray(values) * float(factor) + float(offset), columns=own.columns)
    scores = equation.iloc[0] + values[equation.index[1:]] @ equation.iloc[1:]
    floor = local._model.floor
    by_hand = floor + (1 - 3 * floor) * softmax(scores, axis=1)
    np.testing.assert_allclose(by_hand, local.predict_proba(new), atol=1e-6)


def test_a_column_that_sets_the_z_scores_is_named():
    with pytest.warns(VDAWarning, match="treats 'reads' as a measurement"):
        vda(
            "y ~ . - lab",
            lab(0).assign(reads=np.arange(90) % 7 + 500),
            n_terms=3,
            normalize="zscore",
        )


def test_studies_need_no_plain_measurement():
    fit = vda("y ~ I(2 * g0) + I(2 * g4)", pooled(), n_terms=2, study="lab", cv=2)
    assert fit.study_table()["adapted"].isna().all() and fit.study_table()["left_out"].notna().all()


@pytest.mark.parametrize("seed", range(5))
def test_the_nearest_mix_meets_the_conditions_for_an_optimum(seed):
    generator = np.random.default_rng(seed)
    for _ in range(40):
        count, width = generator.integers(1, 13, 2)
        centres = generator.standard_normal((count, width)) * 10.0 ** generator.integers(-3, 4)
        centres[-1] = centres[0]
        target = centres[0] * generator.normal(0.5, 1, width)
        shares = nearest_mix(centres, target)
        pulls = centres @ (shares @ centres - target)
        assert shares.min() >= 0 and shares.sum() == pytest.approx(1)
        assert shares @ pulls - pulls.min() <= 1e-9 * (centres**2).max()
