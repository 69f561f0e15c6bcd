"""Formulas against what R 4.2's model.matrix makes of them."""

import pickle

import numpy as np
import pandas as pd
import pytest

from vdastat import Penalty, VDAError, VDAWarning, vda

TRAIN = pd.DataFrame(
    {
        "a": [0, 1, 2, 3, 5, 8, 13, 21, 4],
        "tied": [0, 0, 0, 0, 0, 1, 2, 8, 16],
        "s": list("bcabcaabc"),
        "k": [0, 1, 2] * 3,
        "y": list("uvuvuvuvu"),
    }
)
NEW = pd.DataFrame({"a": [-5, 4, 30], "tied": [-1, 4, 30], "s": list("abc"), "k": [0, 2, 1]})
IN_R = {
    "ns(a)": [[-0.1909], [0.1527], [1.1454]],
    "ns(a, df=3)": [
        [0.6068, -1.3484, 0.7416],
        [-0.1217, 0.6587, -0.3611],
        [-0.9987, 0.4193, 1.5794],
    ],
    "ns(a, knots=c(8, 2))": [
        [0.4851, -1.194, 0.7089],
        [-0.0938, 0.608, -0.3588],
        [-1.045, 0.4955, 1.5496],
    ],
    "ns(a, df=3, intercept=TRUE)": [
        [-1.1156, 0.7363, -0.4069],
        [0.1494, 0.472, -0.2408],
        [-0.8727, 0.3802, 1.5004],
    ],
    "ns(a, df=2, Boundary.knots=c(1, 10))": [
        [-1.2467, 0.7239],
        [0.5018, -0.2144],
        [-1.6746, 5.8433],
    ],
    "ns(tied, df=3)": [
        [-0.5367, 0.6238, -0.3255],
        [0.274, 0.4401, -0.1634],
        [-1.5378, 0.3578, 2.1829],
    ],
    "bs(a, df=4)": [
        [-11.7264, 1.4066, -0.0709, 0],
        [0.6553, 0.3084, 0.0363, 0],
        [-0.0972, 0.9953, -3.4755, 3.5774],
    ],
    "bs(a, knots=c(8, 2), degree=1)": [[-2.5, 0, 0], [0.6667, 0.3333, 0], [0, -0.6923, 1.6923]],
    "bs(a, knots=5, degree=2, intercept=TRUE)": [
        [4, -3.2381, 0.2381, 0],
        [0.04, 0.8076, 0.1524, 0],
        [0, 0.2411, -1.6825, 2.4414],
    ],
    "bs(a, df=4, Boundary.knots=c(1, 10))": [
        [-48.0107, 10.7733, -1.0667, 0],
        [0.4103, 0.4576, 0.1317, 0.0005],
        [-15.1947, 71.941, -123.5101, 67.7638],
    ],
    "poly(a, 3)": [
        [-0.5908, 1.5546, -3.8885],
        [-0.1216, -0.1486, 0.3169],
        [1.2337, 2.9066, 10.0258],
    ],
    "scale(a)": [[-1.671], [-0.344], [3.4895]],
    "scale(a, center=FALSE)": [[-0.5238], [0.419], [3.1427]],
    "log(a + 9, base=2)": [[2], [3.7004], [5.2854]],
    "C(factor(s), contr.sum)": [[1, 0], [0, 1], [-1, -1]],
    "C(factor(s), contr.helmert)": [[-1, -1], [1, -1], [0, 2]],
    "C(factor(s), contr.poly)": [[-0.7071, 0.4082], [0, -0.8165], [0.7071, 0.4082]],
    "C(factor(s), contr.SAS)": [[1, 0], [0, 1], [0, 0]],
    "C(ordered(s, c('c', 'a', 'b')), contr.poly)": [
        [0, -0.8165],
        [0.7071, 0.4082],
        [-0.7071, 0.4082],
    ],
    "C(factor(k, c(2, 0, 1), c('x', 'y', 'z')), contr.sum)": [[0, 1], [1, 0], [-1, -1]],
    "relevel(factor(s), ref=2)": [[1, 0], [0, 0], [0, 1]],
    "relevel(factor(k), '1')": [[1, 0], [0, 1], [0, 0]],
    "C(relevel(factor(s), 'c'), contr.helmert)": [[1, -1], [0, 2], [-1, -1]],
    "ifelse(s %in% c('a', 'b'), 1, ifelse(k == 1, a, 7))": [[1], [1], [30]],
    "I(a * k %in% c(0, 2))": [[-5], [4], [0]],
    "I((a * k) %in% c(0, 30))": [[1], [0], [1]],
    "I(k %in% '1')": [[0], [0], [1]],
}


def fitted(right, data=TRAIN, left="y"):
    return pickle.loads(pickle.dumps(vda(f"{left} ~ {right}", data, Penalty(ridge=0.1))))


def columns(fit, data=NEW):
    design = fit._model.setup.design
    return design.new_columns(data, np.arange(len(design.column_names)))[0]


@pytest.mark.parametrize("right", IN_R)
def test_new_rows_get_the_columns_that_r_gives_them(right):
    fit = fitted(right)
    np.testing.assert_allclose(columns(fit), IN_R[right], atol=1e-4)
    assert fit.selected == [right]


def test_a_reference_that_could_be_a_level_or_a_position_is_pointed_out():
    with pytest.warns(VDAWarning, match="reference is 0.*ref='1'"):
        assert columns(fitted("relevel(factor(k), 1)")).tolist() == [[0, 0], [0, 1], [1, 0]]
    assert fitted("a", left="relevel(y, 'v')").classes == ["v", "u"]


def test_ordered_keeps_the_order_of_a_categorical():
    data = TRAIN.astype({"s": pd.CategoricalDtype(list("cab"))})
    assert columns(fitted("I(ordered(s) > 'a')", data)).ravel().tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("ifelse(a > 3, 1, 0)", [np.nan, 1, 0]),
        ("ifelse(k == 1, a, tied)", [2, np.nan, 1]),
        ("ifelse(k == 1, 5, ifelse(a > 3, 1, 0))", [np.nan, 1, 5]),
        ("ifelse(is.na(a), 9, a)", [9, 4, 1]),
        ("ifelse(a > 30, NA, a)", [np.nan, 4, 1]),
        ("ifelse(a > 3, 'high', 'low')", [np.nan, 0, 1]),
        ("ifelse(a > 3, '2', 1)", [np.nan, 1, 0]),
        ("I(ifelse(a > 3, 1, 0) > 0)", [np.nan, 1, 0]),
    ],
)
def test_ifelse_is_missing_only_where_its_test_or_its_branch_is(right, expected):
    new = pd.DataFrame({"a": [np.nan, 4, 1], "tied": [2, np.nan, np.nan], "k": [0, 2, 1]})
    np.testing.assert_array_equal(columns(fitted(right), new).ravel(), expected)


def test_ifelse_can_drop_rows_and_make_classes():
    with pytest.warns(VDAWarning, match="1 of 9 rows"):
        assert fitted("ifelse(a > 20, NA, a)").nobs == 8
    assert fitted("k", left="ifelse(a > 3, 'high', 'low')").classes == ["high", "low"]


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("s %in% c('a', 'b')", r"Write I\(x %in% c"),
        ("I(-a %in% c(1, 2))", "Put brackets"),
        ("I(s %in% c('a') & k > 1)", "Put brackets"),
        ("I(!(s %in% c('a')))", "write ~"),
        ("ifelse(a > 1.5 & a < 4.5, 1, 0)", "each comparison in brackets"),
        ("poly(k, 3)", "distinct values, 3"),
        ("ns(a, knots=99)", "from 0 to 21"),
        ("relevel(s, 'z')", "'z' is no level"),
    ],
)
def test_what_cannot_be_as_in_r_has_a_way_out(right, message):
    with pytest.raises(VDAError, match=message):
        fitted(right)
