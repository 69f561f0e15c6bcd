"""Warnings that the data is not what the model takes it for, and silence when it is."""

import numpy as np
import pandas as pd
import pytest
import sklearn.datasets
from helpers import GENES, measured, said, said_in_fitting

from vdastat import VDAWarning, datasets, vda
from vdastat.design.value_kinds import recognise

PANEL = {"n_terms": 6, "cv": 3, "n_jobs": 1}


def tables():
    random, counts = np.random.default_rng(0), measured("counts", p=300).iloc[:, :-1].to_numpy()
    shares = counts / counts.sum(axis=1, keepdims=True)
    genotypes = random.binomial(2, random.uniform(0.01, 0.5, 300), (90, 300))
    yield from [
        ("counts", counts),
        ("counts", counts[:6]),
        ("counts", random.poisson(random.lognormal(-2, 1.5, 300), (90, 300))),
        ("counts", 1e6 * shares),
        ("intensities", shares),
        ("intensities", random.lognormal(10, 1, (40, 8))),
        ("intensities", measured("intensities")[GENES].round().to_numpy()),
        ("ready", np.log1p(counts)),
        ("ready", measured("ct")[GENES].to_numpy()),
        ("ready", genotypes),
        ("ready", np.c_[genotypes, random.integers(20, 80, 90)]),
        ("ready", random.integers(1, 8, (90, 60))),
        ("ready", random.beta(0.4, 0.6, (90, 300))),
        ("ready", random.normal(10, 1, (90, 60)) * 10.0 ** random.integers(-2, 4, 60)),
        ("ready", sklearn.datasets.load_breast_cancer().data),
        ("ready", sklearn.datasets.load_digits().data),
    ]
    for name in ("khan", "wine"):
        yield "ready", datasets.load(name).select_dtypes("number").to_numpy()


def test_each_table_is_taken_for_what_it_is():
    expected, all_x = zip(*tables(), strict=True)
    assert [recognise(x, np.arange(len(x)), np.arange(x.shape[1])) for x in all_x] == list(expected)


@pytest.mark.parametrize("kind", ["counts", "intensities"])
def test_raw_values_get_one_warning_that_names_the_remedy(kind):
    (message,) = said_in_fitting(measured(kind).fillna(0))
    assert f"preprocess='{kind}'" in message
    assert not said_in_fitting(measured(kind), preprocess=kind)
    (message,) = said_in_fitting(measured("ready").clip(lower=0), preprocess=kind)
    assert "already logged" in message


def test_sound_data_hardly_ever_gets_a_warning():
    """The tests of depth and of missing values are each at a level of 0.1%."""
    messages = []
    for seed in range(25):
        n, logs = 18 + 3 * seed, measured("ready", seed, 18 + 3 * seed)
        holes = np.random.default_rng(seed).random((n, 60)) < 0.1
        messages += said_in_fitting(logs.assign(**logs[GENES].mask(holes)), missing="impute")
        for kind in ("counts", "intensities"):
            messages += said_in_fitting(measured(kind, seed, n, effect=0), preprocess=kind)
    assert not messages


@pytest.mark.parametrize("preprocess", [None, "counts"])
def test_classes_that_differ_in_depth_are_noticed(preprocess):
    data = measured("counts", effect=0)
    data[GENES] = data[GENES].mul(1 + 2 * (data["y"] == 1), axis=0)
    (message,) = said_in_fitting(data, preprocess=preprocess)
    assert "differ in depth" in message and " in 1 and " in message


def test_depth_that_differs_only_between_studies_is_no_confounder():
    data = measured("counts", n=180, effect=0).assign(lab=np.arange(180) // 90)
    data["y"] = (np.arange(180) % 5 == 0) == data["lab"].astype(bool)
    data[GENES] = data[GENES].mul(1 + 4 * data["lab"], axis=0)
    assert not [m for m in said_in_fitting(data, preprocess="counts", study="lab") if "depth" in m]


def test_missing_values_that_follow_the_class_are_noticed():
    data, chances = measured("ready"), np.random.default_rng(0).random((90, 60))
    is_first = (data["y"] == 0).to_numpy()[:, None]
    everywhere = data.assign(**data[GENES].mask(chances < 0.1 + 0.15 * is_first))
    assert "share of missing" in said_in_fitting(everywhere, missing="impute")[0]
    unlogged = everywhere.assign(**2 ** everywhere[GENES])
    assert "share of undetected" in said_in_fitting(unlogged, preprocess="intensities")[0]
    in_one = data.assign(
        **data[GENES].mask(chances < np.where(is_first & (np.arange(60) == 30), 1, 0.2))
    )
    assert "Whether 'g30' is missing" in said_in_fitting(in_one, missing="impute")[0]


@pytest.mark.parametrize(
    ("kind", "normalize"),
    [("ready", method) for method in ("zscore", "rank", "ratio")]
    + [(kind, method) for kind in ("counts", "intensities", "ct") for method in (None, "ratio")],
)
def test_a_failed_sample_gets_no_answer(kind, normalize):
    options = {"preprocess": None if kind == "ready" else kind, "normalize": normalize}
    fit, new = vda("y ~ .", measured(kind), **options, **PANEL), measured(kind, 1)
    new.loc[4, GENES] = 0
    with pytest.warns(VDAWarning, match="1 of 90 rows, first row 4. They look like failed"):
        assert fit.predict(new).isna().tolist() == [i == 4 for i in range(90)]
    assert "failed samples" in " ".join(said_in_fitting(new, preprocess=options["preprocess"]))


def test_a_row_of_zeros_is_odd_only_where_zero_is():
    data, zeros = measured("ready"), pd.DataFrame(0.0, [0], GENES)
    with pytest.warns(VDAWarning, match="failed sample"):
        vda("y ~ .", data, **PANEL).predict(pd.concat([data, zeros]))
    centred = data.assign(**data[GENES] - data[GENES].mean())
    vda("y ~ .", centred, **PANEL).predict(pd.concat([centred, zeros]))


@pytest.mark.parametrize("normalize", [None, "zscore", "ratio"])
def test_one_absurd_value_in_a_batch_is_named(normalize):
    fit = vda("y ~ .", measured("ready"), normalize=normalize, **PANEL)
    clean, new = measured("ready", 1), measured("ready", 1)
    gene = "g59" if normalize == "zscore" else fit.selected[0]
    new.loc[40, gene] = 9999
    (message, *_) = said(lambda: fit.predict(new))
    assert f"'{gene}'" in message and "40" in message
    with pytest.warns(VDAWarning, match=f"'{gene}'"):
        local = fit.adapt(new)
    assert np.mean(local.predict(clean) != fit.adapt(clean).predict(clean)) < 0.03


@pytest.mark.parametrize("normalize", [None, "zscore", "ratio"])
def test_a_missing_log_and_ct_that_was_not_negated_are_noticed(normalize):
    fit = vda("y ~ .", measured("ready"), normalize=normalize, **PANEL)
    logs = measured("ready", 1)[GENES if normalize == "zscore" else fit.selected]
    assert not said(lambda: fit.adapt(logs + 1))
    assert "log" in " ".join(said(lambda: fit.predict(2**logs)))
    assert "'intensities'" in " ".join(said(lambda: fit.adapt(2**logs)))
    assert "preprocess='ct'" in " ".join(said(lambda: fit.adapt(38 - logs)))


@pytest.mark.parametrize(
    ("kind", "name", "normalize"),
    [("ready", "v", "rank"), ("ready", "v", "zscore"), ("counts", "Age_years", None)],
)
def test_a_covariate_among_the_genes_is_named(kind, name, normalize):
    data = measured(kind).rename(columns={"g50": "BMI1", "g51": "AGER"})
    data[name] = np.random.default_rng(0).integers(40, 80, 90)
    options = {"preprocess": None if kind == "ready" else kind, "normalize": normalize}
    (message,) = said_in_fitting(data, **options)
    assert f"treats '{name}' as a measurement" in message
    assert not said_in_fitting(data, penalty_factor={name: 0}, **options)


def test_a_fault_in_any_count_is_noticed_since_it_reaches_the_total():
    fit, new = vda("y ~ .", measured("counts"), preprocess="counts", **PANEL), measured("counts", 1)
    with pytest.warns(VDAWarning, match="'g50', at position 3"):
        fit.predict(new.assign(g50=np.where(new.index == 3, 1e9, new["g50"])))
    assert (
        "only roughly known"
        in said(lambda: fit.predict(new.assign(**dict.fromkeys(GENES[12:], np.nan))))[0]
    )


def test_a_total_from_before_genes_were_filtered_is_distrusted():
    data = measured("counts").assign(total_counts=lambda rows: rows[GENES].sum(axis=1))
    for left_out, is_other in [("", False), (" - " + " - ".join(GENES[30:]), True)]:
        fit = vda("y ~ . - total_counts" + left_out, data, preprocess="counts", **PANEL)
        messages = said(lambda fit=fit: fit.predict(data[[*fit.selected, "total_counts"]]))
        assert any("total over other genes" in message for message in messages) == is_other


def test_other_columns_tell_a_failed_sample_from_a_class_that_lacks_the_panel():
    data = measured("intensities", effect=0).assign(y=np.arange(90) % 2)
    data.loc[data["y"] == 0, ["g20", "g21"]] = np.nan
    fit = vda("y ~ .", data, preprocess="intensities", n_terms=2, cv=3)
    data.loc[1, GENES] = np.nan
    with pytest.warns(VDAWarning, match="first row 1"):
        assert fit.predict(data).isna().tolist() == [i == 1 for i in range(90)]


def test_auto_takes_each_of_its_own_training_rows_alone():
    data = measured("ready").pipe(lambda rows: rows.assign(**4.0 ** (rows[GENES] - 6)))
    fit = vda("y ~ .", data, preprocess="auto", n_terms=2, cv=3)
    assert (data[fit.selected].max(axis=1) < 50).any()
    assert not said(lambda: [fit.predict(data[i : i + 1]) for i in range(90)])


def test_a_covariate_and_a_gene_in_each_others_place_are_named():
    data = measured("intensities")
    for name, values in {
        "AgeAtDiagnosis": 40 + 7 * np.arange(90) % 31,
        "treated": np.arange(90) % 2,
    }.items():
        assert (
            f"treats '{name}'"
            in said_in_fitting(data.assign(**{name: values}), preprocess="auto")[0]
        )
    (message,) = said_in_fitting(measured("counts"), preprocess="counts", penalty_factor={"g30": 0})
    assert "keep=" in message
