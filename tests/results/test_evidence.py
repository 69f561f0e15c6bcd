"""Is it real, would more cases help, and does each stated rate and method hold?"""

import ctypes
import pickle
import re
import runpy
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.special
import scipy.stats
from helpers import GENES, blobs, measured, said
from matplotlib import pyplot

from vdastat import Penalty, VDAError, VDAWarning, cross_validate, datasets, vda, vda_matrix
from vdastat.metrics.intervals import Sampling
from vdastat.metrics.random_effects import new_study_share
from vdastat.model_selection.permutation import _donors
from vdastat.model_selection.resampling import Resampling
from vdastat.solver.compiled import blas

QUICK = {"cv": 3, "n_jobs": 1}


def shifted(seed, n, p, shift, share=0.5):
    y = np.arange(n) < share * n
    x = np.random.default_rng(seed).normal(size=(n, p))
    x[:, :4] += shift * y[:, None]
    return pd.DataFrame(x).add_prefix("g").assign(y=y)


def methods_of(fit, tmp_path, *arguments, **options):
    fit.report(tmp_path / "fit.html", *arguments, **options)
    return (tmp_path / "fit.html").read_text().split("<h2>Methods")[1]


def test_summaries_give_the_error_of_guessing():
    data = shifted(0, 100, 6, 1, share=0.17)
    fit = vda("y ~ .", data, n_terms=3, **QUICK)
    for result in (fit, fit.assess(data), cross_validate("y ~ .", data, n_terms=3, **QUICK)):
        assert re.search(r"Guessing: +errs 17.0%, by always calling False", str(result.summary()))
    assert "errs 50.0%" in str(fit.update(class_weight="balanced").summary())
    assert "errs 5.0%" in str(fit.assess(data, prior={True: 0.05}))


def test_a_permutation_test_tells_signal_from_noise():
    def test(seed, shift):
        return vda(
            "y ~ .", shifted(seed, 40, 50, shift), n_terms=2, cv=2, n_jobs=1
        ).permutation_test(19)

    real, noise = test(0, 2), [test(seed, 0).p_value for seed in range(10)]
    assert (
        real.p_value == 0.05 and real.score < real.null_scores.min() and len(real.null_scores) == 19
    )
    assert 0.3 < np.mean(noise) < 0.75 and "0.05" in str(real)


def test_classes_are_shuffled_by_subject_within_studies():
    subjects, study = np.repeat(np.arange(16), [1, 2, 3, 4] * 4), np.repeat([0, 1], 20)
    y = np.where(subjects % 4 == 3, np.arange(40) % 2, (subjects % 8 < 2) ^ study)
    fit = vda_matrix(blobs(n=40)[0], y, Penalty(ridge=1), cv_groups=subjects, study=study, cv=2)
    resampling, generator = (
        Resampling.of(fit._fitted, "", None, None, None),
        np.random.default_rng(0),
    )
    shuffles = np.array([_donors(resampling, generator) for _ in range(50)])
    is_paired = subjects % 4 == 3
    assert (study[shuffles] == study).all() and (subjects[shuffles] == subjects)[:, is_paired].all()
    for classes in y[shuffles]:
        by_subject = pd.Series(classes).groupby(subjects).mean()
        assert (by_subject[3::4] == 0.5).all() and by_subject.drop(range(3, 16, 4)).sum() == 6
    assert y[shuffles].std(axis=0).min() > 0.3
    assert 0 < fit.permutation_test(5).p_value <= 1


def test_a_learning_curve_is_measured_at_each_size():
    data = shifted(0, 200, 100, 0.8, share=0.3)
    fit = vda("y ~ .", data, n_terms=4, **QUICK)
    curve = fit.learning_curve()
    assert curve.table["n_cases"].tolist() == [32, 64, 96, 128, 160]
    first, last = curve.table.iloc[0], curve.table.iloc[-1]
    assert (
        last["auc"] > first["auc"] + 0.05 and last["brier"] < first["brier"] and last["auc_sd"] > 0
    )
    nested = cross_validate("y ~ .", data, n_terms=4, cv=5, cv_repeats=2, inner_cv=3)
    assert [last["error"], last["brier"]] == pytest.approx([nested.error, nested.brier], abs=0.01)
    assert len(curve.plot().axes) == 3 and "160" in str(curve)
    pyplot.close("all")
    with pytest.raises(VDAError, match="never extrapolated"):
        fit.learning_curve([100, 400])
    with pytest.raises(VDAError, match="original fit"):
        pickle.loads(pickle.dumps(fit)).learning_curve()


@pytest.mark.parametrize(
    "options",
    [
        {"cv_groups": np.arange(90) // 3, "study": np.arange(90) // 30, "normalize": "auto"},
        {"blocks": {"a": GENES[:20], "b": GENES[20:]}, "weights": 1 + np.arange(90) % 2},
        {
            "penalty": Penalty(ridge=1),
            "cv": "auto",
            "class_weight": "balanced",
            "missing": "impute",
        },
        {"kernel": "rbf", "n_terms": 3},
    ],
)
def test_both_repeat_any_kind_of_fit(options):
    fit = vda("y ~ .", measured("counts"), preprocess="counts", **QUICK | options)
    assert fit.permutation_test(3).p_value == 0.25
    assert (fit.learning_curve([40, 60], repeats=1).table["auc"] > 0.8).all()


def test_a_held_out_auc_can_show_a_moderate_signal():
    y, found, covered = np.arange(140) < 35, [], []
    for seed in range(20):
        x = np.random.default_rng(seed).normal(size=(140, 5)) + 0.4 * y[:, None]
        low, high = cross_validate(x, y, n_terms=5, inner_cv=False, n_jobs=1).auc_interval
        slopes = vda_matrix(x, y, n_terms=5, cv=False).equation().iloc[1:, 1]
        truth = scipy.special.ndtr(0.4 * slopes.sum() / np.linalg.norm(slopes) / np.sqrt(2))
        found.append(low > 0.5)
        covered.append(low <= truth <= high)
    assert sum(found) >= 10 and sum(covered) >= 18


@pytest.mark.filterwarnings("ignore::vdastat.VDAWarning")
def test_a_held_out_auc_of_several_small_classes_covers_chance():
    """On noise it is biased downward, here to 0.36 or less, by the folds' unequal mixes."""
    for seed in (4, 6, 31):
        x, y = np.random.default_rng(seed).normal(size=(60, 5)), np.arange(60) % 5
        nested = cross_validate(x, y, n_terms=5, inner_cv=3, n_jobs=1, random_state=seed)
        assert nested.auc_interval[0] < 0.5 < nested.auc_interval[1]


def test_a_default_positive_class_is_named_unless_the_labels_settle_it(tmp_path):
    data = shifted(0, 120, 6, 1.5)
    for labels, warns in [((False, True), False), ((0, 1), False), (("control", "case"), True)]:
        rows = data.assign(y=np.array(labels)[data["y"].astype(int)])
        fit = vda("y ~ .", rows, n_terms=2, **QUICK)
        uses = [
            lambda f=fit: f.with_rule(sensitivity=0.9),
            fit.assess(rows).net_benefit,
            lambda f=fit, r=rows: f.report(tmp_path / "fit.html", r),
        ]
        assert ["'control', the second" in " ".join(said(use)) for use in uses] == [warns] * 3
    screen = fit.with_rule(sensitivity=0.9, positive="case")
    assert "with case as positive" in str(screen.summary())
    assert "positive class is case" in str(screen.assess(rows).net_benefit([0.1]))


@pytest.mark.filterwarnings("ignore:Adapting did not help")
@pytest.mark.parametrize("mixes", [(0.5, 0.5, 0.5, 0.5), (0.2, 0.4, 0.6, 0.8)])
def test_a_target_survives_adapting_to_another_mix(mixes):
    found = []
    for seed in range(6):
        offsets = np.random.default_rng(seed).normal(0, 0.7, (5, 8))

        def lab(number, n, share, seed=seed, offsets=offsets):
            data = shifted((seed, number, n), n, 8, 0.9, share)
            return data.assign(**data.iloc[:, :8] + offsets[number], lab=number)

        pooled = pd.concat([lab(j, 70, mix) for j, mix in enumerate(mixes)], ignore_index=True)
        fit = vda("y ~ .", pooled, study="lab", n_terms=4, **QUICK).with_rule(sensitivity=0.9)
        new = lab(4, 3000, 0.5)
        found.append(fit.adapt(lab(4, 100, 0.1), "y").predict(new)[new["y"]].mean())
    assert 0.86 < np.mean(found) < 0.95


def labs(seed, n, value_kind, labels):
    data, lab = measured(value_kind, seed, n), np.arange(n) // 3 % 3
    folds = np.random.default_rng(5).normal(0, 1.5, (3, len(GENES)))[lab]
    values = data[GENES] + folds if value_kind == "ready" else data[GENES] * 2**folds
    return data.assign(**values, lab=np.array(labels)[lab])


@pytest.mark.filterwarnings("ignore:The new data is unlike")
@pytest.mark.parametrize(
    ("value_kind", "labels"), [("ready", ["A", "B", "C"]), ("intensities", [7, 8, 9])]
)
def test_a_row_that_names_a_training_study_gets_its_offsets(value_kind, labels, tmp_path):
    train, new = labs(0, 180, value_kind, labels), labs(1, 600, value_kind, labels)
    fit = vda(
        "y ~ .",
        train,
        n_terms=6,
        study="lab",
        preprocess=None if value_kind == "ready" else value_kind,
        **QUICK,
    )
    named, unnamed = (fit.assess(rows).error for rows in (new, new.drop(columns="lab")))
    assert named < fit.study_table()["within"].mean() + 0.04 and named < unnamed - 0.03
    pd.testing.assert_frame_equal(fit.predict_proba(), fit.predict_proba(train))
    rows = new[:12].assign(lab=[*new["lab"][:10], labels[0] * 2, None])
    expected = fit.predict_proba(rows)
    np.testing.assert_allclose(expected[10:], fit.predict_proba(rows[10:].drop(columns="lab")))
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).predict_proba(rows), expected)
    local = fit.adapt(new[new["lab"] == labels[0]])
    np.testing.assert_allclose(
        local.predict_proba(rows), local.predict_proba(rows.drop(columns="lab"))
    )
    for own in (rows, rows.drop(columns="lab")):
        own.to_csv(file := tmp_path / "rows.csv", index=False)
        fit.export(tmp_path / "scorer.py")
        scored = runpy.run_path(str(tmp_path / "scorer.py"))["predict_proba"](file)
        np.testing.assert_allclose(pd.DataFrame(scored), fit.predict_proba(own), atol=1e-8)
        if shutil.which("Rscript"):
            fit.export(tmp_path / "scorer.R")
            code = 'source("scorer.R"); write.csv(predict_proba("rows.csv"), "out.csv")'
            subprocess.run(["Rscript", "--vanilla", "-e", code], cwd=tmp_path, check=True)
            np.testing.assert_allclose(
                pd.read_csv(tmp_path / "out.csv", index_col=0), fit.predict_proba(own), atol=1e-8
            )


def test_the_weighted_interval_adds_the_largest_weight():
    """400 controls that err 1%, and ten cases that err 12.5% and count for a fifth."""
    sampling, covered = Sampling(np.repeat([0.8 / 400, 0.2 / 10], [400, 10]), np.arange(410)), 0
    for controls, cases in np.ndindex(15, 11):
        low, high = sampling.error(np.r_[np.arange(400) < controls, np.arange(10) < cases]).interval
        chance = scipy.stats.binom.pmf([controls, cases], [400, 10], [0.01, 0.125]).prod()
        covered += chance * (low <= 0.8 * 0.01 + 0.2 * 0.125 <= high)
    assert covered > 0.95
    # With no error, Fay and Feuer's limit for a rare event is 3.69 times the largest weight.
    assert sampling.error(np.zeros(410, bool)).high == pytest.approx(3.69 * 0.02, rel=0.1)


def test_the_interval_for_a_new_study_can_hold_a_perfect_result():
    generator, sizes, covered = np.random.default_rng(0), np.full(12, 20.0), []
    for _ in range(200):
        shares = generator.binomial(20, 0.07, 12) / 20
        low, high = new_study_share(shares.mean(), shares, sizes).interval
        new = generator.binomial(20, 0.07, 100) / 20
        covered.append(np.mean((low <= new) & (new <= high)))
    assert np.mean(covered) > 0.94


def test_assess_judges_the_labels_that_predict_gives():
    def draw(seed):
        return measured("ready", seed, 300, effect=0.8).replace({"y": {0: "a", 1: "b", 2: "c"}})

    parents, new = {"a": "a", "b": "a", "c": "Q"}, draw(1)
    fit = vda("y ~ .", draw(0), n_terms=6, decision="linear", **QUICK)
    for costs in (None, {"b": 5}):
        ruled = fit.with_rule(min_probability=0.7, parents=parents, costs=costs)
        calls = ruled.predict(new).dropna()
        truth = new["y"][calls.index]
        assert ruled.assess(new).error == pytest.approx(
            np.mean((calls != truth) & (calls != truth.map(parents)))
        )


def test_the_methods_say_all_that_was_done(tmp_path):
    data = shifted(0, 24, 5, 2)
    plain = vda("y ~ .", data, n_terms=[1, 2], **QUICK)
    texts = {
        "design effect": methods_of(plain.update(cv_groups=np.arange(24) // 2), tmp_path),
        "rebalanced": methods_of(pickle.loads(pickle.dumps(plain.update(cv=24))), tmp_path),
        "A second quantile": methods_of(plain.with_rule(sensitivity=0.8), tmp_path),
        "such as the sensitivity, has Wilson": methods_of(
            plain, tmp_path, shifted(1, 50, 5, 2), prior={True: 0.1}
        ),
    }
    without = methods_of(plain, tmp_path, shifted(1, 50, 5, 2))
    assert [words for words, text in texts.items() if words not in text or words in without] == []


def test_the_shift_warning_names_only_what_moved_and_says_when_not_to_adapt():
    def draw(seed, n):
        generator = np.random.default_rng(seed)
        data = pd.DataFrame(generator.normal(size=(n, 3)), columns=["age", "marker", "pressure"])
        return data.assign(y=generator.logistic(size=n) < data @ [0.8, 1, 0.5] - 1)

    with pytest.warns(VDAWarning, match="data: 'age' has shifted.*Do not if the patients"):
        vda("y ~ .", draw(0, 900), n_jobs=1).predict(draw(1, 4000).query("age > 0.8"))


def test_stability_names_the_path_that_selected_and_plots_its_q():
    stable = vda("y ~ .", datasets.simulate(2, p=40), "ridge", **QUICK).stability(n_subsamples=10)
    assert re.search("Selected by: +a path of euclidean", str(stable.summary()))
    assert stable.plot().axes[1].lines[0].get_ydata()[-1] == pytest.approx(stable.q)
    pyplot.close("all")


def test_the_readers_take_the_integers_of_numpy_1_on_windows(monkeypatch):
    def narrow(function):
        def made(*arguments, **options):
            result = function(*arguments, **options)
            is_typed = "dtype" in options or any(own is np.int64 for own in arguments)
            return result.astype(np.int32) if result.dtype == np.int64 and not is_typed else result

        return made

    x, codes = blobs()
    expected = vda_matrix(x, codes, Penalty(euclidean=0.05)).params
    windows = type(
        "NumPy",
        (),
        vars(np)
        | {"arange": staticmethod(narrow(np.arange)), "full": staticmethod(narrow(np.full))},
    )
    for module in ("matrix", "dense_matrix", "sparse_matrix", "null_fit", "iterate"):
        monkeypatch.setattr(f"vdastat.solver.{module}.np", windows)
    for own in (x, scipy.sparse.csr_array(x)):
        np.testing.assert_allclose(
            vda_matrix(own, codes, Penalty(euclidean=0.05)).params, expected, atol=1e-3
        )


def test_a_blas_of_64_bit_integers_is_refused(monkeypatch):
    @ctypes.CFUNCTYPE(
        ctypes.c_double, ctypes.POINTER(ctypes.c_int64), ctypes.c_void_p, ctypes.c_void_p
    )
    def wide_dasum(count, _values, _step):
        return float(max(count[0], 0))

    blas._require_32_bit_integers()
    monkeypatch.setattr(
        blas,
        "get_cython_function_address",
        lambda *_: ctypes.cast(wide_dasum, ctypes.c_void_p).value,
    )
    with pytest.raises(ImportError, match="32-bit"):
        blas._require_32_bit_integers()


def test_the_folds_that_a_user_gave_are_not_dropped_in_silence():
    x, y = blobs(48, 5, 2)
    fit = vda_matrix(x, y, n_terms=1, cv=np.arange(48) // 16, n_jobs=1)
    with pytest.warns(VDAWarning, match="cannot reuse the folds.*cv_groups"):
        fit.permutation_test(1)


def test_unequal_studies_do_not_pass_for_signal_in_a_learning_curve():
    study, generator, aucs = np.repeat(np.arange(4), 30), np.random.default_rng(0), []
    y = (np.arange(120) % 10 == 0) ^ (study % 2 == 0)
    for _ in range(4):
        x = generator.normal(size=(120, 12)) + generator.normal(0, 1.5, (4, 12))[study]
        fit = vda_matrix(x, y, study=study, n_terms=3, cv=3, n_jobs=1)
        aucs.append(fit.learning_curve(sizes=[90], repeats=1).table["auc"].item())
    assert np.mean(aucs) < 0.6


def test_guessing_is_judged_on_the_rows_that_got_a_call():
    fit = vda("y ~ .", shifted(0, 200, 5, 0.5, 0.2), n_terms=2, cv=3)
    ruled, new = fit.with_rule(min_probability=0.85), shifted(1, 200, 5, 0.5, 0.2)
    share = new["y"][ruled.predict(new).notna()].mean()
    assert share < 0.17 and f"errs {share:.1%}" in str(ruled.assess(new))


@pytest.mark.filterwarnings("ignore:The new data is unlike")
@pytest.mark.parametrize(("labels", "other"), [([1, 2, 3], str), (["01", "02", "03"], int)])
def test_a_study_is_known_as_text_or_as_a_number(labels, other):
    data = labs(0, 180, "ready", labels)
    fit = vda("y ~ .", data, n_terms=6, study="lab", **QUICK)
    retyped = data.assign(lab=data["lab"].map(other))
    pd.testing.assert_frame_equal(fit.predict_proba(retyped), fit.predict_proba(data))
    assert "It is for a new lab" in str(fit.equation())


def test_risks_that_are_flattened_for_an_unknown_lab_say_so():
    data = shifted(0, 240, 4, 0.7).assign(lab=np.arange(240) % 3)
    alike = vda("y ~ .", data, study="lab", **QUICK)
    apart = vda(
        "y ~ .",
        data.assign(g0=data["g0"] + 8 * data["lab"])[["g0", "y", "lab"]],
        study="lab",
        **QUICK,
    )
    for fit, is_flat in [(alike, False), (apart, True)]:
        for text in (fit.summary(), fit.effects()):
            assert ("for an unknown lab" in str(text)) == is_flat


def test_the_positive_class_of_a_report_holds_for_its_nested_folds_too(tmp_path):
    train, test = (
        shifted(seed, 60, 4, 1).replace({"y": {True: "case", False: "control"}}) for seed in (0, 1)
    )
    nested = cross_validate("y ~ .", train, n_terms=1, cv=2, inner_cv=2)
    fit = vda("y ~ .", train, n_terms=1, cv=2)
    fit.report(tmp_path / "fit.html", test, nested=nested, positive="case")
    text = (tmp_path / "fit.html").read_text()
    assert text.count("case as positive") >= 2 and "control as positive" not in text
    assert nested.positive == "control"


def test_forced_terms_are_not_passed_off_as_stable():
    fit = vda(
        "y ~ .", shifted(0, 60, 30, 0), n_terms=3, keep=["g8"], penalty_factor={"g9": 0}, **QUICK
    )
    assert "of which 2 had to be in the model" in str(fit.stability(n_subsamples=10).summary())
