"""Inputs that would give a confident, wrong answer if nothing were said."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import LIGHT, assert_same_fit, blobs, clinic_frame, exact
from sklearn.model_selection import StratifiedShuffleSplit

from vdastat import Penalty, VDAError, VDAWarning, cross_validate, datasets, vda, vda_matrix
from vdastat.sklearn import VDAClassifier

RIDGE = Penalty(ridge=0.01)


@pytest.mark.parametrize("ones", [0, 1, 2])
def test_columns_that_hardly_vary_do_not_dilute_the_stability_bound(ones):
    generator, rare = np.random.default_rng(0), np.zeros((100, 2000))
    rare[generator.integers(100, size=(ones, 2000)), np.arange(2000)] = 1
    x = np.c_[generator.standard_normal((100, 40)), rare]
    stable = vda_matrix(x, np.arange(100) % 3, Penalty(euclidean=0.05)).stability(n_subsamples=40)
    assert len(stable.selected) <= 1 and stable.pfer <= 1
    assert ones == 2 or "Not counted" in str(stable.summary())  # two cases of one class compete


def test_overlapping_splits_do_not_shrink_the_standard_error(clinic):
    splitters = [StratifiedShuffleSplit(k, test_size=0.2, random_state=0) for k in (20, 200)]
    few, many = (cross_validate("y ~ .", clinic, RIDGE, cv=cv) for cv in splitters)
    assert many.error_se == pytest.approx(many.folds["error"].std(ddof=0) / 2)
    assert many.error_se > 0.7 * few.error_se


def test_only_whole_weights_count_as_cases():
    x, codes = blobs(p=200)
    tiny, other = (vda_matrix(x, codes, weights=np.r_[w, np.ones(59)]) for w in (1e-3, 1.0001e-3))
    assert len(tiny.path) == len(other.path) and tiny.selected == other.selected


@pytest.mark.parametrize("digits", [6, 4, 2])
@pytest.mark.parametrize("saved", [False, True])
def test_infer_knows_rounded_training_rows(clinic, digits, saved):
    fit = vda("y ~ age + dose + noise", clinic, RIDGE)
    fit = pickle.loads(pickle.dumps(fit)) if saved else fit
    with pytest.raises(VDAError, match="training rows"):
        fit.infer(pd.concat([clinic[:60], clinic_frame(200, seed=1)]).round(digits))
    assert fit.infer(clinic_frame(2000, seed=1).round(digits)).nobs == 2000


def test_infer_accepts_new_rows_that_coincide_by_chance(wine):
    fit = vda("cultivar ~ alcohol + hue", wine[::2])
    assert fit.infer(wine[1::2]).nobs == 89
    with pytest.raises(VDAError, match="training rows"):
        fit.infer(wine[:140:2])


@pytest.mark.parametrize("form", [lambda s: [f"P{i}" for i in s], lambda s: s, pd.Categorical])
@pytest.mark.parametrize("name", ["subject", "litter"])
def test_a_subject_column_that_gives_the_class_away(form, name):
    subject = np.repeat(np.arange(30), 4)
    data = clinic_frame(120)[["noise"]].assign(y=subject // 10, **{name: form(subject)})
    with pytest.warns(VDAWarning, match=f"gives the class away.*cv_groups='{name}'"):
        vda("y ~ .", data, RIDGE)
    assert cross_validate("y ~ .", data, RIDGE, cv_groups=name).error > 0.5


def named_rows():
    data = clinic_frame().rename(lambda i: f"s{i}")
    return data[["age", "dose"]], data["y"]


def misaligned(column):
    return column.sample(frac=1, random_state=0).rename({"s7": "s7b"})


@pytest.mark.parametrize(
    "call",
    [
        lambda x, y: vda_matrix(x, misaligned(y), RIDGE),
        lambda x, y: vda_matrix(x, misaligned(y).to_frame(), RIDGE),
        lambda x, y: vda_matrix(x, y, RIDGE, weights=misaligned(x["age"])),
        lambda x, y: vda_matrix(x.to_numpy(), y, RIDGE, weights=misaligned(x["age"])),
        lambda x, y: vda_matrix(x, y, RIDGE, cv=misaligned(x["age"] > 55)),
        lambda x, y: cross_validate(x, y, RIDGE, cv_groups=misaligned(x["age"])),
        lambda x, y: vda_matrix(x, y, RIDGE).assess(x, misaligned(y)),
        lambda x, y: VDAClassifier(RIDGE).fit(x, y[::-1]),
        lambda x, y: VDAClassifier(RIDGE).fit(x, y, sample_weight=misaligned(x["age"])),
        lambda x, y: VDAClassifier(RIDGE).fit(x, y).score(x, misaligned(y)),
    ],
)
def test_shared_names_at_different_positions(call):
    with pytest.warns(VDAWarning, match="row names at different positions"):
        call(*named_rows())


def test_other_names_or_fresh_numbers_are_no_sign_of_shuffling(clinic):
    x, y = named_rows()
    assert vda_matrix(x, y.rename({"s7": "s7b"}), RIDGE).nobs == 90
    some = clinic[clinic["age"] > 50]
    assert vda_matrix(some[["age"]], some["y"].reset_index(drop=True), RIDGE).nobs == len(some)


def test_a_class_that_is_wiped_out_is_named(clinic):
    with pytest.warns(VDAWarning, match="No row of class 'AML'"):
        vda("y ~ .", clinic.assign(age=clinic["age"].mask(clinic["y"] == "AML")), RIDGE)
    with pytest.warns(VDAWarning, match="No row of class 1"):
        vda_matrix(*blobs(), RIDGE, weights=np.arange(60) % 3 != 1)


def test_ordered_vertices_need_a_declared_order(clinic):
    with pytest.warns(VDAWarning, match="'ALL' < 'AML' < 'CML'.*ordered=True"):
        vda("y ~ age", clinic.astype({"y": "category"}), RIDGE, vertices="ordered")
    y = pd.Series(pd.Categorical(clinic["y"], ["CML", "ALL", "AML"], ordered=True))
    model = VDAClassifier(RIDGE, vertices="ordered").fit(clinic[["age"]], y)
    assert model.results_.classes == ["CML", "ALL", "AML"]
    assert model.predict(clinic[["age"]]).tolist() == model.results_.predict(clinic).tolist()


def test_cases_in_columns_get_a_hint():
    x, y = named_rows()
    fit = vda_matrix(x, y, RIDGE)
    calls = [
        lambda: vda_matrix(x.T, y),
        lambda: vda_matrix(x.to_numpy().T, y),
        lambda: vda("y ~ .", x.assign(y=y).T),
        lambda: fit.predict(x.T),
        lambda: fit.predict(x.to_numpy().T),
    ]
    for call in calls:
        with pytest.raises(VDAError, match=r"transpose.*\.T"):
            call()


@pytest.mark.parametrize("blank", [np.nan, None, ""])
def test_an_empty_column_is_left_out(clinic, blank):
    with pytest.warns(VDAWarning, match="'Unnamed: 6': every value is missing"):
        assert_same_fit(exact(clinic.assign(**{"Unnamed: 6": blank})), exact(clinic))


def test_an_empty_column_of_a_matrix_is_left_out():
    x, codes = blobs()
    x[:, 1] = np.nan
    with pytest.warns(VDAWarning, match="'x1': every value is missing"):
        fit = vda_matrix(x, codes, RIDGE)
    assert fit.nobs == 60 and fit.predict(x).notna().all()


@pytest.fixture(scope="module")
def logged():
    train, test = datasets.load("khan"), datasets.load("khan_test").drop(columns="tumor")
    train.iloc[:, 1:] += 8
    return vda("tumor ~ .", train, n_terms=10, missing="impute"), test + 8


@pytest.mark.parametrize(
    "spoil",
    [
        lambda new, gene: 2**new,
        lambda new, gene: (new - 8)[:1],
        lambda new, gene: new.assign(**{gene: new[gene] * 10}),
        lambda new, gene: new.assign(**{gene: 0.0}),
        lambda new, gene: new.assign(**{gene: 8 + new[gene] / 1000}),
        lambda new, gene: new.assign(**{gene: np.nan}),
        lambda new, gene: new[:1] * np.nan,
    ],
)
def test_new_data_on_another_scale_gets_one_warning(logged, spoil):
    fit, new = logged
    for model in (fit, pickle.loads(pickle.dumps(fit))):
        with pytest.warns(VDAWarning, match=r"unlike the training data.*'G\d+'") as caught:
            model.predict(spoil(new, fit.selected[0]))
        assert len(caught) == 1


def test_zeros_for_absent_genes_are_noticed_in_centred_data_and_counts(khan_fit):
    with pytest.warns(VDAWarning, match="'G0842' are all zero"):
        khan_fit.predict(datasets.load("khan_test").assign(G0842=0.0))
    codes = np.arange(600) % 3
    x = np.random.default_rng(0).poisson(np.where(np.arange(5) == codes[:, None], 4, 1.5))
    fit = vda_matrix(scipy.sparse.csr_array(x), codes, RIDGE)
    with pytest.warns(VDAWarning, match="'x1' are all zero"):
        fit.predict(scipy.sparse.csr_array(x * (np.arange(5) != 1)))


def test_ordinary_new_data_is_quiet(khan_fit):
    test = datasets.load("khan_test")
    batches = [test, *(test[i : i + 1] for i in range(20)), *(b for _, b in test.groupby("tumor"))]
    with warnings.catch_warnings(action="error"):
        assert sum(len(khan_fit.predict(batch)) for batch in batches) == 60


@pytest.mark.parametrize(
    "call",
    [
        lambda fit, data: fit.predict(data.drop(columns="G0842")),
        lambda fit, data: vda("tumor ~ G2309", data),
        lambda fit, data: vda("tumor ~ log(G2309)", data),
        lambda fit, data: vda("tumor ~ .", data, penalty_factor={"G2309": 0}),
        lambda fit, data: vda("tumor ~ G0004", data.iloc[:, :4]),
    ],
)
def test_no_gene_is_suggested_for_another(khan_fit, khan, call):
    with pytest.raises(VDAError) as refusal:
        call(khan_fit, khan)
    assert "Did you mean" not in str(refusal.value)


def test_another_spelling_of_the_same_gene_is_suggested(khan_fit, khan):
    with pytest.raises(VDAError, match="Did you mean 'g0842'"):
        khan_fit.predict(khan.rename(columns={"G0842": "g0842"}))


def test_a_subclass_keeps_its_defaults_and_its_own_parameters(clinic):
    class Ridge(VDAClassifier):
        def __init__(self, penalty="ridge", note="mine"):
            super().__init__(penalty)
            self.note = note

    assert Ridge().fit(clinic[["age", "dose"]], clinic["y"]).results_.penalty.euclidean == 0


# Every remedy works when it is followed.


def said_by(call):
    with (
        warnings.catch_warnings(action="error", category=VDAWarning),
        pytest.raises((VDAError, VDAWarning)) as caught,
    ):
        call()
    return str(caught.value)


@pytest.mark.parametrize("twin", ["AML.", "aml ", "AML\u200b"])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_the_remedy_for_lookalike_labels(clinic, twin, dtype):
    y = clinic["y"].mask(np.isin(np.arange(90), [1, 4, 7]), twin).astype(dtype)
    remedy = re.search(
        r"use (\..*) on it", said_by(lambda: vda("y ~ .", clinic.assign(y=y), RIDGE))
    )
    assert len(vda("y ~ .", clinic.assign(y=eval("y" + remedy[1])), RIDGE).classes) == 3


HOLED = clinic_frame().assign(dose=lambda d: d["dose"].mask(d.index < 30))
CODED = clinic_frame().assign(site=["1", "2", "2", "10", "1"] * 18)
TWO = clinic_frame().query("y != 'CML'")


@pytest.mark.parametrize(
    ("wrong", "advice", "right"),
    [
        ({"data": HOLED}, 'missing="impute"', {"missing": "impute"}),
        ({"data": CODED}, ".astype('category')", {"data": CODED.astype({"site": "category"})}),
        ({"formula": "y ~ I(age^2)"}, "I(age ** 2)", {"formula": "y ~ I(age**2)"}),
        ({"formula": "y ~ age**2"}, "I(age**2)", {"formula": "y ~ I(age**2)"}),
        ({"formula": "y ~ I(age - age.mean())"}, "center()", {"formula": "y ~ center(age)"}),
        ({"formula": "y ~ age * site", "max_columns": 3}, "raise max_columns", {"max_columns": 9}),
        ({"penalty": 0.1}, "Penalty(euclidean=0.1)", {"penalty": Penalty(euclidean=0.1)}),
        ({"delta": 0}, "penalty='ridge'", {"penalty": "ridge", "cv": 2}),
        ({"data": TWO, "delta": 0, "penalty": RIDGE}, "such as 0.9", {"epsilon": 0.9}),
        ({"cv": False, "choose": "1se"}, "cv=10", {"cv": 10}),
        ({"penalty": "auto", "penalty_factor": [0] * 5}, "Penalty()", {"penalty": Penalty()}),
        ({"keep": ["age", "site"], "penalty": "auto"}, "n_terms=len(keep)", {"n_terms": 2}),
        ({"n_terms": 3}, "Penalty(ridge=...)", {"penalty": RIDGE}),
        ({"cv": np.arange(90) % 2, "cv_groups": "count"}, "cv as a count", {"cv": 2}),
    ],
)
def test_remedies_for_a_call(wrong, advice, right):
    arguments = {"formula": "y ~ .", "data": clinic_frame(), "penalty": LIGHT} | wrong
    assert advice in said_by(lambda: vda(**arguments))
    assert vda(**arguments | right).converged


def test_remedies_for_results(clinic):
    x, y = named_rows()
    assert "y.loc[data.index]" in said_by(lambda: vda_matrix(x, y[::-1], RIDGE))
    fit = vda_matrix(x, y[::-1].loc[x.index], RIDGE)
    assert "data=(X, y)" in said_by(pickle.loads(pickle.dumps(fit)).stability)
    assert pickle.loads(pickle.dumps(fit)).at(LIGHT, data=(x, y)).converged
    stable = vda_matrix(*blobs(p=40, shift=1.1), LIGHT).stability(cutoff=1, q=2, n_subsamples=20)
    cutoff = re.search(r"at\((.*?)\)", said_by(stable.refit))[1]
    assert stable.at(float(cutoff)).refit().selected
