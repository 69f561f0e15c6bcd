"""Several blocks in one model: the stack, rows that lack a block, and panels by block."""

import pickle
import runpy

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import said
from scipy.special import softmax

from vdastat import Penalty, VDAError, VDAWarning, cross_validate, load, vda, vda_matrix
from vdastat.models.stacking import stacking_weights

CLINIC, RNA = ["age", "bmi", "stage"], [f"g{j}" for j in range(40)]
PROTEIN = [f"p{j}" for j in range(15)]
BLOCKS = {"clinic": CLINIC, "rna": RNA, "protein": PROTEIN}
RAW = {"blocks": BLOCKS, "preprocess": {"rna": "counts", "protein": "intensities"}}
QUICK = {"cv": 3, "n_jobs": 1}


def layers(seed=0, n=120, k=2):
    """Each block has a signal of its own."""
    generator, y = np.random.default_rng(seed), np.arange(n) % k

    def logs(names):
        shifts = (np.arange(len(names)) // 2 == y[:, None]) * 0.8
        return generator.normal(8, 1, (n, len(names))) + shifts

    stage = np.where(generator.random(n) < 0.3 + 0.4 * (y == 1), "late", "early")
    clinic = {
        "age": generator.normal(60 + 6 * y, 8),
        "bmi": generator.normal(26, 4, n),
        "stage": stage,
    }
    rna = pd.DataFrame(generator.poisson(2 ** logs(RNA)), columns=RNA)
    return pd.DataFrame({"y": y, **clinic}).join(
        [rna, pd.DataFrame(2 ** logs(PROTEIN), columns=PROTEIN)]
    )


def without(data, columns, rows):
    is_gone = np.isin(np.arange(len(data)), rows)
    return data.assign(**{name: data[name].mask(is_gone) for name in columns})


def error(fit, data):
    return (fit.predict(data) != data["y"]).mean()


@pytest.fixture(scope="module")
def stack():
    return vda("y ~ .", layers(), **RAW, **QUICK)


def test_a_small_block_is_not_drowned_by_a_large_one():
    def draw(seed, n):
        generator, y = np.random.default_rng(seed), np.arange(n) % 2
        return generator.normal(size=(n, 305)) + 0.55 * np.outer(y, np.arange(305) < 5), y

    (x, y), blocks, errors = draw(99, 2000), {"few": range(5), "noise": range(5, 305)}, []
    for seed in range(4):
        fits = [vda_matrix(*draw(seed, 100), blocks=own, **QUICK) for own in (blocks, None)]
        errors.append([(fit.predict(x) != y).mean() for fit in fits])
    stacked, side_by_side = np.mean(errors, axis=0)
    assert stacked < 0.32 and stacked < side_by_side - 0.03  # The best possible is 27%.


def test_the_weights_minimise_the_penalised_log_loss():
    generator, codes = np.random.default_rng(0), np.arange(300) % 3
    is_own = codes == np.arange(3)[:, None]
    scores = generator.normal(size=(3, 3, 300)) + np.array([1, 0.3, -1])[:, None, None] * is_own
    found = stacking_weights(scores, codes, np.ones(300), 300)
    cvxpy = pytest.importorskip("cvxpy")
    weights, intercepts = cvxpy.Variable(3, nonneg=True), cvxpy.Variable((3, 1))
    logits = sum(weights[m] * scores[m] for m in range(3)) + intercepts @ np.ones((1, 300))
    loss = cvxpy.sum(cvxpy.log_sum_exp(logits, axis=0)) - cvxpy.sum(cvxpy.multiply(logits, is_own))
    cvxpy.Problem(cvxpy.Minimize(loss + 2 * cvxpy.sum_squares(weights - 1 / 3))).solve()
    np.testing.assert_allclose(found, weights.value, atol=2e-3)
    assert found[2] == 0


def test_a_member_is_the_default_on_its_own_block():
    data = layers().drop(columns=RNA + PROTEIN).join(np.log(layers()[PROTEIN]))
    fit = vda("y ~ .", data, blocks={"clinic": CLINIC, "protein": PROTEIN}, **QUICK)
    alone = vda("y ~ .", data[["y", *CLINIC]], **QUICK)
    with pytest.warns(VDAWarning, match="without 'protein'"):
        chances = fit.predict_proba(data[CLINIC])
    np.testing.assert_allclose(chances, alone.predict_proba(data), atol=1e-3)
    assert fit.block_table().loc["clinic", "error_alone"] == pytest.approx(alone.cv_error)


def test_it_is_one_equation():
    data = layers(k=3).drop(columns=[*RNA, "stage"])
    data[PROTEIN] = np.log(data[PROTEIN])
    fit = vda("y ~ .", data, blocks={"clinic": CLINIC[:2], "protein": PROTEIN}, **QUICK)
    equation = fit.equation().to_numpy()
    scores = equation[0] + data[fit.selected].to_numpy() @ equation[1:]
    np.testing.assert_allclose(softmax(scores, axis=1), fit.predict_proba(data), atol=1e-9)


def test_the_summary_gives_each_member(stack):
    lines = str(stack.summary()).split("Members of the stack")[1].split("\n\n")[0].splitlines()
    assert [line.split()[0] for line in lines[-4:]] == ["clinic", "rna", "protein", "all"]
    assert sum(float(line.split()[-3]) for line in lines[-4:]) == pytest.approx(1, abs=0.02)
    with pytest.raises(VDAError, match="name a penalty"):
        stack.plot_path()
    assert "Members" not in str(stack.update(penalty="euclidean").summary())


def test_nested_folds_repeat_the_whole_stack():
    data, test = layers(), np.arange(0, 120, 3)
    train = np.setdiff1d(np.arange(120), test)
    data = without(data, PROTEIN, range(20))
    nested = cross_validate("y ~ .", data, cv=[(train, test)], inner_cv=3, n_jobs=1, **RAW)
    fit = vda("y ~ .", data.iloc[train], **RAW, **QUICK)
    with pytest.warns(VDAWarning, match="7 rows without 'protein'"):
        expected = fit.predict_proba(data.iloc[test])
    np.testing.assert_allclose(nested.probabilities.iloc[test], expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore:Some rows lack a block")
@pytest.mark.parametrize("k", [2, 4])
def test_a_row_is_called_from_its_own_blocks_whatever_its_batch_mates_hold(k):
    fit, new = vda("y ~ .", layers(n=160, k=k), **RAW, **QUICK), layers(1, 12, k)
    holed = without(without(without(new, PROTEIN, [0, 1, 2]), CLINIC, [2, 3, 4]), RNA, [2, 4, 5])
    together = fit.predict_proba(holed)
    assert together.isna().any(axis=1).tolist() == [row == 2 for row in range(12)]
    np.testing.assert_allclose(together[6:], fit.predict_proba(new[6:]))
    for row, gone in {0: PROTEIN, 3: CLINIC, 4: CLINIC + RNA, 5: RNA}.items():
        alone = fit.predict_proba(new.iloc[[row]].drop(columns=gone))
        np.testing.assert_allclose(together.iloc[[row]], alone)
    (notice,) = said(lambda: fit.predict(holed))
    assert "2 rows without 'protein': called from clinic and rna, with a held-out error" in notice


def test_a_stand_in_is_as_good_as_a_model_of_the_other_blocks(stack):
    new, others = layers(1, 2000), {"clinic": CLINIC, "rna": RNA}
    own = vda(
        "y ~ .",
        layers().drop(columns=PROTEIN),
        blocks=others,
        preprocess={"rna": "counts"},
        **QUICK,
    )
    with pytest.warns(
        VDAWarning, match=f"{stack.block_table().loc['protein', 'error_without']:.1%}"
    ):
        result = stack.assess(new.drop(columns=PROTEIN))
    assert result.error < error(own, new) + 0.03
    assert result.log_loss < own.assess(new).log_loss + 0.05


def test_training_rows_that_lack_a_block_serve_the_others():
    """Here no row has both of the assays, so there would be nothing left to fit."""
    data = without(without(layers(n=240), PROTEIN, range(120)), RNA, range(120, 240))
    fit = vda("y ~ .", data, **RAW, **QUICK)
    assert fit.nobs == 240 and "rna in 120 rows" in str(fit.summary())
    assert {"g0", "p0", "age"} <= set(fit.selected) and error(fit, layers(1, 1000)) < 0.2
    with pytest.warns(VDAWarning, match="block 'protein'"):
        assert (
            vda("y ~ .", without(layers(), PROTEIN, range(9)), n_terms=3, **RAW, **QUICK).nobs
            == 111
        )


def test_who_was_measured_is_no_signal():
    data = layers(n=200).assign(y=np.random.default_rng(0).permutation(200) % 2)
    data = without(data, PROTEIN, np.flatnonzero(data["y"] == 1)[:80])
    with pytest.warns(VDAWarning, match="missing in 80% of class 1"):
        assert vda("y ~ .", data, **RAW, **QUICK).cv_error > 0.35


@pytest.mark.filterwarnings("ignore:Some rows lack a block")
def test_targets_and_sets_hold_for_rows_that_lack_the_strongest_block():
    def draw(seed, n):
        data = layers(seed, n)
        return data.assign(p2=data["p2"] * 16.0 ** data["y"])

    new, found = draw(9, 1000).drop(columns=PROTEIN), []
    for seed in range(4):
        fit = vda("y ~ .", draw(seed, 160), **RAW, **QUICK)
        calls, sets = fit.with_rule(sensitivity=0.95).predict(new), fit.predict_set(new, 0.95)
        found.append([calls[new["y"] == 1].mean(), sets.to_numpy()[new.index, new["y"]].mean()])
    assert (np.mean(found, axis=0) > 0.92).all()
    cells = fit.plot_heatmap(new.assign(**dict.fromkeys(PROTEIN, np.nan))).images[0].get_array()
    assert cells.count() > 0


CROSSED = {
    "weights": {"weights": 1.0 + np.arange(120) % 3, "class_weight": "balanced"},
    "subjects": {"cv_groups": np.arange(120) // 4},
    "studies": {"study": np.arange(120) // 40},
    "auto": {"preprocess": {"rna": "auto", "protein": "intensities"}},
    "z-scores": {"normalize": {"rna": "zscore", "protein": "rank"}},
    "imputing": {"missing": "impute"},
    "gene sets": {"groups": {"a": RNA[:5], "b": [*RNA[3:9], "p0"]}},
    "covariate": {"blocks": {"rna": RNA, "protein": PROTEIN}, "penalty_factor": {"age": 0}},
    "free block": {"penalty_factor": dict.fromkeys(CLINIC, 0)},
    "ordered": {"vertices": "ordered"},
    "vertex": {"decision": "vertex"},
    "no folds": {"cv": False},
    "interactions": {"formula": "y ~ . + g0:p0 + age:stage + ns(bmi, df=2)"},
}


@pytest.mark.filterwarnings("ignore:Some rows lack a block")
@pytest.mark.parametrize("name", CROSSED)
def test_a_stack_goes_with_each_option(name, tmp_path):
    options = RAW | QUICK | CROSSED[name]
    data = without(without(layers(k=3), PROTEIN, range(10)), RNA + CLINIC, range(10, 15))
    if name == "covariate":
        data = without(layers(k=3), PROTEIN, range(10))
    fit, new = vda(options.pop("formula", "y ~ ."), data, **options), layers(1, 300, 3)
    assert fit.nobs == 120 and error(fit, new) < 0.45
    new = without(without(new[:30], PROTEIN, range(5)), RNA, range(5, 9))
    chances = fit.predict_proba(new)
    assert chances.notna().all(axis=None)
    np.testing.assert_allclose(
        fit.predict_proba()[:10],
        fit.predict_proba(data[:10]),
        atol=0.3 if name == "studies" else 1e-9,
    )
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).predict_proba(new), chances)
    fit.export(tmp_path / "scorer.py")
    scored = runpy.run_path(str(tmp_path / "scorer.py"))["predict_proba"](new.to_dict("records"))
    scored = pd.DataFrame(scored).to_numpy()
    assert np.isnan(scored[:9]).all()
    np.testing.assert_allclose(scored[9:], chances[9:], atol=1e-8)
    if name != "no folds":
        assert fit.block_table()["p_value"].between(0, 1).all()


@pytest.mark.filterwarnings("ignore:Some rows lack a block")
def test_sparse_matrices_and_anndata_give_the_frames_answer():
    frame = without(layers().drop(columns=CLINIC), PROTEIN, range(10))
    options = RAW | QUICK | {"blocks": {"rna": RNA, "protein": PROTEIN}}
    expected = vda("y ~ .", frame, **options).predict_proba(frame)
    x = scipy.sparse.csr_matrix(frame[RNA + PROTEIN].to_numpy(float))
    cells = anndata.AnnData(x, frame[["y"]].rename(index=str), pd.DataFrame(index=RNA + PROTEIN))
    by_matrix = vda_matrix(x, frame["y"], feature_names=RNA + PROTEIN, **options).predict_proba(x)
    for chances in (by_matrix, vda("y ~ .", cells, **options).predict_proba(cells)):
        np.testing.assert_allclose(chances, expected, atol=5e-3)


def test_the_other_methods_of_a_stack(stack, tmp_path):
    new = layers(1)
    assert set(stack.stability(n_subsamples=20).selected) <= {
        "age",
        "stage",
        *RNA[:4],
        *PROTEIN[:4],
    }
    assert error(stack.adapt(new), new) < 0.25
    assert stack.selection_table().loc["age", "block"] == "clinic"
    with pytest.warns(VDAWarning, match="lack a block"):
        parts = stack.explain(without(new[:3], PROTEIN, [0]))
    assert parts.isna().all(axis=1).tolist() == [True, False, False]
    stack.save(tmp_path / "stack.vda")
    loaded = load(tmp_path / "stack.vda")
    assert str(loaded.summary()) == str(stack.summary())
    pd.testing.assert_frame_equal(loaded.block_table(data=layers()), stack.block_table())


def test_plots_group_the_terms_by_block(stack):
    for ax in (stack.plot_coef(), stack.plot_heatmap()):
        headings = {text.get_position()[1]: text.get_text() for text in ax.texts}
        assert sorted(headings.values()) == sorted(BLOCKS)
        for label in ax.get_yticklabels():
            row = label.get_position()[1]
            block = headings[max(place for place in headings if place <= row)]
            assert label.get_text().split("[")[0] in BLOCKS[block]


def counts_by_block(terms):
    return {block: len(set(terms) & set(own)) for block, own in BLOCKS.items()}


def test_a_panel_takes_so_many_from_each_block_in_any_order():
    sizes = {"clinic": 1, "rna": 4, "protein": 2}
    fit = vda("y ~ .", layers(), n_terms=sizes, **RAW, **QUICK)
    assert counts_by_block(fit.selected) == sizes
    turned = {name: dict(reversed(own.items())) for name, own in (RAW | {"n_terms": sizes}).items()}
    pd.testing.assert_frame_equal(fit.update(**turned).equation(), fit.equation())
    nested = cross_validate("y ~ .", layers(), n_terms=sizes, inner_cv=2, **RAW, **QUICK)
    assert {
        b: round(nested.selection_frequency[own].sum(), 9) for b, own in BLOCKS.items()
    } == sizes
    assert counts_by_block(fit.update(n_terms={"protein": 2}).selected)["rna"] == 0


def test_keep_exclude_substitutes_and_stability_respect_the_blocks():
    sizes = {"rna": 2, "protein": 1}
    fit = vda("y ~ .", layers(), n_terms=sizes, keep="g30", exclude="p0", **RAW, **QUICK)
    assert counts_by_block(fit.selected) == {"clinic": 0} | sizes
    assert "g30" in fit.selected and "p0" not in fit.selected
    swaps = fit.substitutes()
    assert (swaps["term"].str[0] == swaps["substitute"].str[0]).all() and "p0" not in set(
        swaps["substitute"]
    )
    shares = fit.stability(n_subsamples=10, q=2, cutoff=0.9).probabilities.iloc[:, -1]
    assert shares.filter(like="p").sum() == pytest.approx(1)
    with pytest.raises(VDAError, match="given by block"):
        fit.at(n_terms=2)
    assert pickle.loads(pickle.dumps(fit)).substitutes(data=layers()).equals(swaps)


def test_a_term_of_no_block_enters_a_panel_by_block_only_if_kept():
    options = RAW | QUICK | {"blocks": {"rna": RNA, "protein": PROTEIN}, "n_terms": {"rna": 2}}
    with pytest.warns(VDAWarning, match="leaves out 'bmi', 'stage'"):
        fit = vda("y ~ .", layers(), keep="age", **options)
    assert counts_by_block(fit.selected) == {"clinic": 1, "rna": 2, "protein": 0}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_terms": {"lipid": 2}}, "'lipid', which is not a block"),
        ({"n_terms": {"clinic": 4}}, "only 3 of that block's"),
        ({"n_terms": {"rna": 0}}, "no terms"),
        ({"n_terms": {"rna": 1.5}}, r"n_terms\['rna'\]"),
        ({"n_terms": {"rna": 2}, "keep": "p0"}, "block 'protein'"),
        ({"n_terms": {"rna": 2}, "blocks": None, "preprocess": None}, "there are no blocks"),
    ],
)
def test_bad_sizes_by_block_are_refused(options, message):
    with pytest.raises(VDAError, match=message):
        vda("y ~ .", layers(), **RAW | QUICK | options)


def test_a_panel_that_lacks_a_block_names_the_remedy():
    fit, new = vda("y ~ .", layers(), n_terms={"rna": 3, "protein": 3}, **RAW, **QUICK), layers(1)
    with pytest.raises(VDAError, match="lacks block 'protein'.*adapt"):
        fit.predict(new.drop(columns=PROTEIN))
    assert (
        "2 of 120 rows have no value of block 'protein'"
        in said(lambda: fit.predict(without(new, PROTEIN, [0, 1])))[0]
    )
    with pytest.warns(VDAWarning, match="cohort lacks"):
        adapted = fit.adapt(new.drop(columns=PROTEIN))
    first_error = next(line for line in str(adapted.summary()).splitlines() if "rror" in line)
    assert (
        first_error.startswith("Expected error")
        and error(adapted, new.drop(columns=PROTEIN)) < 0.35
    )


def test_a_panel_that_imputes_leaves_out_the_rows_that_it_could_not_call():
    data = without(layers(), PROTEIN, range(10))
    with pytest.warns(VDAWarning, match="Left out 10"):
        assert vda("y ~ .", data, n_terms=4, missing="impute", **RAW, **QUICK).nobs == 110


def test_a_path_with_barred_columns_is_the_path_on_the_others():
    data = layers().drop(columns=RNA + PROTEIN).join(np.log(layers()[PROTEIN]))
    for penalty, options in [
        (Penalty(euclidean=0.02), {}),
        ("auto", {"n_terms": 2}),
        ("auto", {"kernel": "rbf"}),
    ]:
        blocks = {"clinic": CLINIC, "protein": PROTEIN}
        table = vda("y ~ .", data, penalty, blocks=blocks, **options, **QUICK).block_table()
        alone = vda("y ~ .", data[["y", *PROTEIN]], penalty, **options, **QUICK)
        assert (
            table.loc["protein", "error_alone"]
            == table.loc["clinic", "error_without"]
            == alone.cv_error
        )
