"""Frames as people have them: the same result as the clean frame, or a clear message."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import LIGHT, assert_same_fit, exact
from hypothesis import given
from hypothesis import strategies as st

from vdastat import Penalty, VDAError, VDAWarning, vda, vda_matrix


@pytest.mark.parametrize(
    ("column", "dtype"),
    [
        *(
            ("site", t)
            for t in ["string", "string[pyarrow]", pd.ArrowDtype(pa.string()), object, "category"]
        ),
        *(
            ("count", t)
            for t in ["Int64", "Float32", object, "int64[pyarrow]", "uint8", "Sparse[int]"]
        ),
        *(("age", t) for t in ["Float64", object, "double[pyarrow]", "Sparse[float]"]),
        *(("y", t) for t in ["string", pd.ArrowDtype(pa.string()), object, "category"]),
    ],
)
def test_a_columns_dtype_changes_nothing(clinic, column, dtype):
    changed = clinic.astype({column: dtype})
    fit, clean = exact(changed), exact(clinic)
    assert_same_fit(fit, clean)
    assert fit.predict(clinic).tolist() == clean.predict(changed).tolist()


@pytest.mark.parametrize("dtype", [bool, "boolean", object, "bool[pyarrow]"])
def test_booleans_are_numbers(clinic, dtype):
    old = clinic["age"] > 55
    assert_same_fit(
        exact(clinic.assign(age=old.astype(dtype))), exact(clinic.assign(age=1.0 * old))
    )


def test_decimals_are_numbers(clinic):
    assert_same_fit(exact(clinic.assign(age=clinic["age"].map(decimal.Decimal))), exact(clinic))


@pytest.mark.parametrize(
    "convert",
    [pl.from_pandas, pa.Table.from_pandas, lambda frame: frame.to_dict("list")],
    ids=["polars", "arrow", "dict"],
)
def test_other_tables_work_as_data(clinic, convert):
    fit = exact(convert(clinic))
    assert_same_fit(fit, exact(clinic))
    assert fit.predict(convert(clinic)).tolist() == fit.predict(clinic).tolist()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("tumours.csv", "Read it first"),
        (np.ones((3, 3)), "vda_matrix"),
        (pl.LazyFrame({"y": [1]}), "collect"),
        ({"y": [1, 2], "a": [1, 2], "b": [1]}, "'b' has 1 values"),
        (pd.DataFrame({"y": [], "a": []}), "no rows"),
        (pd.DataFrame({"y": [1, 2] * 3}), "no predictors"),
    ],
)
def test_what_is_not_a_usable_table_is_refused(data, message):
    with pytest.raises(VDAError, match=message):
        vda("y ~ .", data)


@pytest.mark.parametrize("offender", ["1,5", " 3.2", "<0.01", "n.d."])
def test_numbers_that_arrived_as_text_are_refused(clinic, offender):
    values = clinic["dose"].round(2).astype(str).astype(object)
    values[7] = offender
    for column in (
        values,
        values.where(values == offender, clinic["dose"]),
        values.astype("string"),
    ):
        with pytest.raises(VDAError, match=f"'dose'.*{offender!r}"):
            vda("y ~ .", clinic.assign(dose=column))


@pytest.mark.parametrize("form", ["({:.3f})", "{:.3f}-", "{:.3f} %", "<{:.3f}"])
def test_a_whole_column_of_decorated_numbers_is_refused(clinic, form):
    with pytest.raises(VDAError, match="'age' looks like numbers"):
        vda("y ~ .", clinic.assign(age=clinic["age"].map(form.format)))


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d,
        lambda d: d.date,
        lambda d: d - d[0],
        lambda d: d.strftime("%Y-%m-%d"),
        lambda d: d.to_period(),
    ],
)
def test_dates_are_refused_with_a_way_out(clinic, convert):
    with pytest.raises(VDAError, match="'seen' holds dates.*days since"):
        vda("y ~ .", clinic.assign(seen=convert(pd.date_range("2020-01-01", periods=90))))


@pytest.mark.parametrize(
    "extra", [{"patient": [f"P{i}x" for i in range(90)]}, {"Unnamed: 0": range(90)}]
)
def test_an_identifier_is_called_out_and_left_out(clinic, extra):
    with pytest.warns(VDAWarning, match=f"{next(iter(extra))}.*identifier"):
        assert_same_fit(exact(clinic.assign(**extra)), exact(clinic))


def test_a_column_that_counts_rows_is_called_out(clinic):
    with pytest.warns(VDAWarning, match="'number' counts the rows"):
        exact(clinic.assign(number=range(1, 91)))


NAMES = [
    *["HLA-DRB1", "1007_s_at", "od280/od315", "a b", "größe", "a`b", "class", 7, ("a", 1), "."],
    *["Intercept", "site[node]", "a:b", "np", "C", "y ", "~", "1", "__import__('os').abort()"],
]


@pytest.mark.parametrize("name", NAMES, ids=str)
def test_any_name_works_under_the_dot(clinic, name):
    renamed = clinic.rename(columns={"age": name})
    fit, clean = exact(renamed), exact(clinic)
    assert_same_fit(fit, clean)
    assert str(name) in fit.selected and fit.params.index.is_unique
    assert fit.predict(renamed).equals(clean.predict(clinic))


@given(
    st.lists(
        st.text(min_size=1, max_size=6).filter(lambda t: t != "y"),
        min_size=3,
        max_size=3,
        unique=True,
    )
)
def test_random_names_work_under_the_dot(names):
    frame = pd.DataFrame(np.random.default_rng(0).standard_normal((12, 3)), columns=names)
    fit = vda("y ~ .", frame.assign(y=[0, 1, 2] * 4), Penalty(ridge=1))
    assert fit.selected == names and len(str(fit.summary()).splitlines()) < 30


def test_duplicate_names_are_refused(clinic):
    with pytest.raises(VDAError, match="Duplicate column names: 'age'"):
        vda("y ~ .", clinic.rename(columns={"dose": "age"}))


def test_constant_columns_get_zero_coefficients(clinic):
    once = np.r_[5.0, np.zeros(89)]
    data = clinic.assign(flat=3.3, wobble=0.1 + 1e-17 * np.arange(90), label="same", once=once)
    for penalty in ("auto", "ridge", Penalty()):
        fit = vda("y ~ .", data, penalty, cv=3)
        assert "age" in fit.selected and not {"flat", "wobble", "label"} & set(fit.selected)
        assert np.isfinite(fit.path["cv_mean"]).all()


@pytest.mark.parametrize(("scale", "offset"), [(1e12, 0), (1e-12, 0), (1, 1e9)])
def test_scale_and_offset_change_no_prediction(clinic, scale, offset):
    moved = clinic.assign(age=clinic["age"] * scale + offset)
    np.testing.assert_allclose(
        exact(moved).transform(moved), exact(clinic).transform(clinic), atol=1e-5
    )


@pytest.mark.parametrize("penalty", ["auto", "lasso", "ridge", "none"])
def test_duplicated_columns_and_one_predictor_fit(clinic, penalty):
    for data in (clinic.assign(twin=clinic["age"]), clinic[["y", "age"]]):
        fit = vda("y ~ .", data, penalty)
        assert fit.path["converged"].all() and {"age", "twin"} & set(fit.selected)


@pytest.mark.parametrize("dtype", [float, object, "Float64"])
def test_infinity_is_refused_by_column_and_row(clinic, dtype):
    fit, clinic.loc[4, "age"] = exact(clinic), -np.inf
    for work in (exact, fit.predict):
        with pytest.raises(VDAError, match="'age' is infinite in row 4"):
            work(clinic.astype({"age": dtype}))


def test_the_users_data_is_never_changed(clinic):
    clinic.loc[3, "age"], weights = np.nan, np.linspace(1, 2, 90)
    x = clinic[["age", "dose"]].to_numpy(copy=True)
    before = clinic.copy(deep=True), x.copy(), weights.copy()
    options = {"missing": "impute", "weights": weights, "class_weight": "balanced", "cv": 3}
    vda("y ~ . + scale(dose)", clinic, LIGHT, **options).predict(clinic)
    vda_matrix(x, clinic["y"], LIGHT, **options).predict(x)
    pd.testing.assert_frame_equal(clinic, before[0])
    np.testing.assert_array_equal(x, before[1])
    np.testing.assert_array_equal(weights, before[2])


@pytest.mark.parametrize(
    "bands", [["<=2", "2-5", ">5"], ["0", "0", "0", "1-3", "4+"], ["<65", "≥65"]]
)
def test_bands_are_levels(clinic, bands):
    fit = vda("y ~ age + band", clinic.assign(band=np.resize(np.repeat(bands, 3), 90)), LIGHT)
    assert f"band[{bands[-1]}]" in fit.params.index
