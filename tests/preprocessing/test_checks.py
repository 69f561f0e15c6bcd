"""Each check finds its fault, in training, in new rows and in `infer`, and spares sound data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import GENES, measured, said, said_in_fitting

from vdastat import Penalty, cross_validate, vda

PANEL = {"n_terms": 6, "cv": 3, "n_jobs": 1}


def heard(work):
    return " ".join(said(work))


def with_code(data, code, share=0.05, columns=GENES):
    is_coded = np.random.default_rng(0).random((len(data), len(columns))) < share
    return data.assign(**data[columns].mask(is_coded, code))


def clinic(seed=0, n=200):
    generator, y = np.random.default_rng(seed), np.arange(n) % 2
    values = {
        "glucose": generator.normal(100 + 25 * y, 15).round(),
        "bmi": generator.normal(26, 4, n),
    }
    return pd.DataFrame(values | {"score": generator.integers(0, 11, n), "y": y})


@pytest.mark.parametrize(
    ("column", "code"),
    [("glucose", -999), ("glucose", 999), ("bmi", 99), ("score", 99), ("bmi", -1)],
)
def test_a_code_in_one_column_is_named(column, code):
    coded = with_code(clinic(), code, columns=[column])
    assert f"The value {code} in '{column}'" in said_in_fitting(coded)[0]
    assert "set it to missing" in said_in_fitting(coded, penalty_factor={column: 0})[0]
    assert not said_in_fitting(coded, undetected=[code], missing="impute")
    fit = vda("y ~ .", clinic(1), Penalty(ridge=1))
    assert all(f"value {code} in" in heard(lambda f=f: f(coded)) for f in (fit.predict, fit.infer))


@pytest.mark.parametrize(
    ("value_kind", "code", "preprocess"),
    [("ct", 40, "ct"), ("ct", 999, None), ("ct", 999, "auto"), ("intensities", 1, "intensities")],
)
def test_a_code_across_a_table_is_named(value_kind, code, preprocess):
    coded = with_code(measured(value_kind).fillna(code), code)
    (message,) = said_in_fitting(coded, preprocess=preprocess)
    assert f"undetected=[{code}]" in message


@pytest.mark.parametrize("label", ["[Not Available]", "N/A", "unknown", "--", 999])
def test_a_label_that_means_missing_is_named(label):
    data = measured("ready")
    labels = (
        data["y"].replace(2, label) if label == 999 else data["y"].map({0: "a", 1: "b", 2: label})
    )
    assert "If it means missing" in said_in_fitting(data.assign(y=labels))[0]
    assert not said_in_fitting(data.assign(y=data["y"].map({0: "+", 1: "-", 2: "none"})))


@pytest.mark.parametrize(
    ("value_kind", "noise"), [("ready", 0), ("ready", 0.4), ("intensities", 0.2)]
)
def test_replicates_in_different_folds_are_noticed(value_kind, noise):
    data = pd.concat([measured(value_kind, n=30, effect=0)] * 3).reset_index(names="sample")
    errors = np.random.default_rng(1).normal(0, noise, (90, 60))
    data[GENES] = data[GENES] + errors if value_kind == "ready" else data[GENES] * 2**errors
    options = PANEL | {"preprocess": None if value_kind == "ready" else value_kind}
    formula = "y ~ . - sample"
    assert "copies or replicates" in heard(lambda: cross_validate(formula, data, **options))
    assert "replicates" not in heard(lambda: vda(formula, data, cv_groups="sample", **options))
    labs = data.assign(lab=np.arange(90) // 30)
    assert "replicates" in heard(lambda: vda(formula, labs, study="lab", **options))


def test_infer_notices_rows_that_are_there_twice():
    fit = vda("y ~ .", measured("ready", effect=0.5), **PANEL)
    new = measured("ready", 1, 150, effect=0.5)
    assert "p-values are too small" in heard(lambda: fit.infer(pd.concat([new, new])))
    assert not heard(lambda: fit.infer(new))


def assay(seed, n, p):
    """Only the cases have g0 and g1. The other wells amplify in every sample."""
    generator, is_case = np.random.default_rng(seed), np.arange(n) % 2 == 1
    x = generator.normal(24, 1, (n, p))
    x[:, :2] = np.where(is_case[:, None], generator.normal(27, 2, (n, 2)), np.nan)
    return pd.DataFrame(x).add_prefix("g").assign(y=is_case)


@pytest.mark.filterwarnings("ignore:The classes differ")
@pytest.mark.parametrize("p", [4, 12, 40])
def test_a_failed_sample_is_told_from_a_negative_one_whatever_its_batch_mates_hold(p):
    fit, new = vda("y ~ .", assay(0, 100, p), preprocess="ct", n_terms=2, cv=3), assay(1, 4, p)
    new.iloc[1, :p] = np.nan
    new = new.astype({"g2": object})
    new.loc[3, "g2"] = ">40"
    assert "failed samples" in heard(
        lambda: np.testing.assert_equal(
            fit.predict(new).isna().tolist(), [False, True, False, False]
        )
    )
    assert fit.predict(new[["g0", "g1"]]).notna().all()


@pytest.mark.parametrize("normalize", [None, "ratio"])
def test_a_sample_with_one_read_gets_no_answer(normalize):
    fit = vda("y ~ .", measured("counts"), preprocess="counts", normalize=normalize, **PANEL)
    new = measured("counts", 1)
    new.loc[0, GENES] = [int(gene == fit.selected[0]) for gene in GENES]
    assert "failed samples" in heard(
        lambda: np.testing.assert_equal(fit.predict(new).isna().sum(), 1)
    )


def test_a_blank_that_is_all_one_cycle_is_noticed():
    data = measured("ct")
    blank = data.assign(**data[GENES].mask(data.index.to_series() == 5, 40.0, axis=0))
    assert "in row 5" in heard(lambda: vda("y ~ .", data, preprocess="ct", **PANEL).predict(blank))
    assert "1 row: row 5" in " ".join(said_in_fitting(blank, preprocess="ct"))


def test_infer_leaves_out_failed_samples():
    fit = vda(
        "y ~ .", measured("ct", effect=0), preprocess="ct", n_terms=2, cv=3, class_weight="balanced"
    )
    new = measured("ct", 1, 200, effect=0)
    new.loc[new.index[::3][:20], GENES] = np.nan
    tables = []
    assert "failed samples" in heard(lambda: tables.append(fit.infer(new).table))
    pd.testing.assert_frame_equal(tables[0], fit.infer(new.drop(new.index[::3][:20])).table)


@pytest.mark.parametrize("value_kind", ["intensities", "counts"])
def test_a_column_that_a_study_never_measured_is_named(value_kind):
    data = pd.concat([measured(value_kind, s).assign(lab=s) for s in range(3)], ignore_index=True)
    options = {"preprocess": value_kind, "study": "lab"}
    gene = data[GENES].fillna(0).min().idxmax()
    assert not said_in_fitting(data, **options)
    data.loc[data["lab"] == 1, gene] = 0
    assert f"Study 1 has no value of '{gene}'" in said_in_fitting(data, **options)[0]


def test_a_column_that_a_batch_never_measured_is_named():
    data = measured("intensities")
    gene = data[GENES].fillna(0).min().idxmax()
    fit = vda("y ~ .", data, preprocess="intensities", keep=gene, **PANEL)
    assert f"No row has a value of '{gene}'" in heard(
        lambda: fit.predict(data[:4].assign(**{gene: np.nan}))
    )


def test_columns_that_swamp_the_total_are_named():
    data, generator = measured("counts", p=300), np.random.default_rng(0)
    total = data.drop(columns="y").sum(axis=1)
    globins = {
        name: (total * generator.lognormal(-0.5, 0.7, 90)).round() for name in ("HBA1", "HBB")
    }
    (message,) = said_in_fitting(data.assign(**globins), preprocess="counts")
    assert "HBA1" in message and "HBB" in message and "total" in message


@pytest.mark.parametrize(("first", "second"), [("counts", "intensities"), ("intensities", "ready")])
def test_two_tables_in_one_block_are_noticed(first, second):
    data = (
        measured(first).join(measured(second, 1, p=30).drop(columns="y").add_prefix("m")).fillna(0)
    )
    data = data.assign(**data.filter(like="mg").clip(lower=0))
    assert "blocks=" in said_in_fitting(data, preprocess="auto")[0]
    blocks = {"first": GENES, "second": list(data.filter(like="mg"))}
    assert not said_in_fitting(data, blocks=blocks, preprocess="auto")


def test_cross_validate_names_a_covariate_as_vda_does():
    data = measured("ready").assign(v=np.random.default_rng(0).normal(60, 10, 90))
    assert "treats 'v'" in heard(lambda: cross_validate("y ~ .", data, normalize="auto", **PANEL))


def test_the_report_lists_the_findings(tmp_path):
    fits = []
    said(lambda: fits.append(vda("y ~ .", with_code(clinic(), -999, columns=["bmi"]), n_terms=2)))
    test = with_code(clinic(1), 999, columns=["glucose"])
    said(lambda: pickle.loads(pickle.dumps(fits[0])).report(tmp_path / "report.html", test))
    checks = (
        (tmp_path / "report.html")
        .read_text("utf-8")
        .split("Checks on the data")[1]
        .split("<h2>")[0]
    )
    assert (
        "value -999" in checks.split("test rows")[0] and "value 999" in checks.split("test rows")[1]
    )


@pytest.mark.parametrize("codes", [(999, 998), (999, 888), (-9, -8)])
def test_two_codes_do_not_hide_each_other(codes):
    coded = with_code(clinic(), codes[0], columns=["bmi"])
    coded.loc[0, "bmi"] = codes[1]
    assert f"The value {codes[0]} in 'bmi'" in said_in_fitting(coded)[0]


def test_a_code_in_a_block_gets_advice_that_reaches_that_block():
    data = measured("ct", n=200).join(with_code(clinic(), 999, columns=["bmi"])[["bmi"]])
    options = {"blocks": {"chip": GENES, "clinic": ["bmi"]}, "preprocess": {"chip": "ct"}}
    assert "undetected={'clinic': [999]}" in said_in_fitting(data, undetected=[999], **options)[0]
    assert not said_in_fitting(data, undetected={"clinic": [999]}, missing="impute", **options)


def test_adapt_names_a_code_in_the_cohort():
    fit = vda("y ~ .", measured("ct"), preprocess="ct", **PANEL)
    cohort = with_code(measured("ct", 1), 40, share=0.1)
    assert "undetected=[40]" in heard(lambda: fit.adapt(cohort))
    assert "stands apart" not in heard(lambda: fit.adapt(cohort, undetected=[40]))


@pytest.mark.parametrize("n_terms", [3, 6])
def test_a_sample_with_one_stray_well_is_noticed(n_terms):
    data = measured("ready", p=12).pipe(lambda d: (30 - d).assign(y=d["y"]))
    fit, new = vda("y ~ .", data, preprocess="ct", n_terms=n_terms, cv=3), data[:5].copy()
    new.iloc[2, :12] = np.nan
    new.loc[2, fit.selected[0]] = 38.5
    assert "Next to nothing was detected" in heard(lambda: fit.predict(new))


def test_a_clinical_block_that_is_taken_for_counts_is_noticed():
    data = measured("counts", n=200).join(clinic()[["glucose", "score"]])
    blocks = {"rna": GENES, "clinic": ["glucose", "score"]}
    assert "leaves this block out" in " ".join(
        said_in_fitting(data, blocks=blocks, preprocess="counts")
    )


@pytest.mark.parametrize("term", ["scale(g0, center=False)", "poly(g0, 2, raw=True)"])
def test_a_basis_that_stays_raw_is_named(term):
    data, options = measured("counts"), {"preprocess": "counts", "cv": False}
    assert "from the raw values" in heard(lambda: vda(f"y ~ . + {term}", data, "ridge", **options))
    assert not heard(lambda: vda("y ~ . + poly(g0, 2)", data, "ridge", **options))
