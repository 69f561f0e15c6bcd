"""Choices, probabilities and descriptions that once claimed more, or less, than the data show."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import blobs

from vdastat import (
    Penalty,
    VDAError,
    VDAWarning,
    cross_validate,
    datasets,
    read_gmt,
    vda,
    vda_matrix,
)


def test_weak_predictors_survive_many_rows():
    generator = np.random.default_rng(0)
    x = generator.standard_normal((1500, 5))
    codes = generator.logistic(size=1500) < x @ [0.8, 0.25, 0.25, 0.25, 0.25]
    assert len(vda_matrix(x, codes).selected) == 5


def test_a_shorter_list_never_costs_a_rare_class():
    codes = np.r_[np.arange(1980) % 2, np.full(20, 2)]
    x = np.random.default_rng(0).standard_normal((2000, 60))
    x[:, 0] += 2 * (codes == 1)
    x[:, 1:9] += 1.5 * (codes == 2)[:, None]
    assert (vda_matrix(x, codes).predict(x)[codes == 2] == 2).mean() > 0.6


def test_min_means_one_thing():
    rows = blobs(n=1200, p=150, k=6, shift=2)
    default, least = vda_matrix(*rows), vda_matrix(*rows, choose="min")
    assert least.selected == default.at("min").selected == default.selected


def test_ordered_classes_do_not_stick_to_one_binary_column():
    generator = np.random.default_rng(0)
    x = 1.0 * (generator.random((1500, 4)) < 0.5)
    grades = np.digitize(x @ [1.2, 0.5, 0.5, 0.5] + generator.logistic(size=1500), [0.5, 2.2])
    slopes = vda_matrix(x, grades, vertices="ordered").params["axis1"].iloc[1:]
    np.testing.assert_allclose(slopes / slopes.iloc[0], [1, 0.42, 0.42, 0.42], atol=0.2)


def test_any_model_that_never_predicts_a_class_says_so():
    x, codes = blobs(n=200, k=2)
    codes[:8] = 2
    with pytest.warns(VDAWarning, match="never predicts 2"):
        vda_matrix(x, codes, decision="linear")
    untuned = vda_matrix(x, codes, Penalty(euclidean=0.1))
    assert "never predicts 2 on the training rows" in str(untuned.summary())


@pytest.mark.parametrize("term", ["f{}", "bs(s{}, df=5)"])
def test_noise_terms_of_many_columns_are_chosen_no_oftener_than_noise_genes(term):
    formula, wins = "y ~ " + " + ".join(f"g{j} + " + term.format(j) for j in range(5)), []
    for seed in range(40):
        generator = np.random.default_rng(seed)
        data = pd.DataFrame(
            {f"{c}{j}": generator.standard_normal(90) for c in "gs" for j in range(5)}
        )
        data = data.assign(
            **{f"f{j}": generator.choice(list("abcdefghijkl"), 90) for j in range(5)}
        )
        fit = vda(formula, data.assign(y=np.arange(90) % 3), Penalty(ridge=1), n_terms=1, cv=False)
        wins.append(not fit.selected[0].startswith("g"))
    assert 0.25 <= np.mean(wins) <= 0.7


def test_columns_that_merely_correlate_are_not_taken_for_copies():
    x, codes = blobs(n=1000, p=9, k=2, shift=0)
    x[:, 7] = x[:, 5] + 0.05 * (x[:, 7] + 3 * codes)
    assert "x7" in vda_matrix(x, codes, n_terms=1, penalty_factor={"x5": 0}).selected
    x[:, :2] += 25 * codes[:, None]  # these correlate through the classes alone
    assert vda_matrix(x, codes, n_terms=2).selected == ["x0", "x1"]


def test_a_substitutes_cost_is_the_rise_in_error_on_new_rows():
    def draw(n, seed):
        x, codes = blobs(n=n, p=6, k=4, shift=0, seed=seed)
        x[:, :2] += np.outer(codes, [4, 1.5])
        return x, codes

    rows, new = draw(480, 0), draw(8000, 1)
    fit, other = (vda_matrix(*rows, n_terms=1, keep=term) for term in ("x0", "x1"))
    best, error = fit.substitutes().iloc[0], fit.assess(*new).error
    assert best["substitute"] == "x1"
    assert best["cost"] == pytest.approx(other.assess(*new).error - error, abs=0.04)
    assert best["cost_of_dropping"] == pytest.approx(0.75 - error, abs=0.03)


def test_a_fit_knows_its_rows_after_they_are_changed_in_place():
    x, codes = blobs(n=150)
    original, fit = x.copy(), vda_matrix(x, codes, n_terms=2)
    x[:] = x[::-1]
    with pytest.raises(VDAError, match="differs"):
        fit.substitutes()
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        with pytest.raises(VDAError, match="match the training rows"):
            each.infer(original, codes)


def test_a_loaded_model_at_another_size_knows_its_rows(wine):
    fit = pickle.loads(pickle.dumps(vda("cultivar ~ .", wine, n_terms=[3, 8]))).at(n_terms=3)
    assert "Optimistic" in str(fit.assess(wine[[*fit.selected, "cultivar"]]))


def test_a_kernel_keeps_its_ridge_at_a_new_size_and_about_600_rows():
    fit = vda_matrix(*blobs(), Penalty(ridge=0.5), kernel="rbf", n_terms=4)
    assert fit.at(n_terms=3).penalty == Penalty(ridge=0.5)
    many = vda_matrix(*blobs(n=1500, p=3, k=50), Penalty(ridge=1), kernel="poly", cv=False)
    assert "600 training rows" in str(many.summary())


def test_the_ensembles_folds_follow_the_plan_of_all_the_rows():
    x, codes = blobs(n=100, p=95, k=2)
    scaled = x * np.r_[0.01, 0.01, np.ones(93)]
    one, other = (vda_matrix(z, codes, "ensemble").predict_proba(z) for z in (x, scaled))
    np.testing.assert_allclose(one, other, atol=1e-3)


def test_calibration_in_the_large_leaves_out_an_unseen_class_on_both_sides():
    (x, codes), fit = blobs(seed=1), vda_matrix(*blobs(k=2), Penalty(ridge=0.1))
    with pytest.warns(VDAWarning, match="never saw"):
        assert "1 is 50.0%, predicted" in " ".join(str(fit.assess(x, codes)).split())


def test_every_report_names_a_class_that_is_never_predicted():
    x, codes = blobs(shift=0)
    run = cross_validate(x, codes > 0, Penalty(euclidean=9), cv=3, decision="linear")
    assert "never predicts False" in str(run.summary())


def test_a_header_and_padding_are_no_genes(tmp_path):
    (path := tmp_path / "sets.gmt").write_text("name\tdescription\tgenes\nA\td\tg1\tg2\tNA\n")
    assert read_gmt(path) == {"A": ["g1", "g2"]}
    path.write_text("A\td\tg1/g2/g3\n")
    with pytest.raises(VDAError, match="several genes in one field"):
        read_gmt(path)


def test_a_long_list_that_needs_no_substitutes_says_so():
    fit = vda("tumor ~ .", datasets.load("khan"), Penalty(euclidean=0.1, ridge=1), cv=False)
    with pytest.warns(VDAWarning, match="need no substitutes"):
        assert (fit.substitutes(fit.selected[:3])["cost_of_dropping"] == 0).all()


def test_a_substitutes_correlation_is_of_measured_values():
    x, codes = blobs(n=150, p=3, k=2)
    x[:, 2] = np.where(np.arange(150) % 5 < 2, x[:, 1], np.nan)
    fit = vda_matrix(x[:, 1:], codes, n_terms=1, missing="impute", cv=3)
    assert fit.substitutes()["correlation"].tolist() == pytest.approx([1])
