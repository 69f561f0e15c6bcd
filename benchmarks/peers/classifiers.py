"""The peers. Each is fitted on some rows and calls `new` ones, or gives NaN if it cannot.

They are slow, so their answers are kept in `output/`, under a hash of the data.
"""

import functools
import warnings

import numpy as np
import pandas as pd
from common import OUTPUT
from joblib import Memory
from scipy.stats import ttest_ind
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from peers.process import Peer, has_r_package

remembered = Memory(OUTPUT / "peers", verbose=0).cache
_glmnet = functools.cache(Peer.glmnet)


def error_of(calls, truth):
    return np.nan if np.isnan(calls).any() else np.mean(calls != truth)


@remembered
def _ask_glmnet(x, codes, *words):
    _glmnet().load(x, codes)
    return _glmnet().ask(*words)


def cv_glmnet(x, codes, new, alpha):
    """Its number of terms and its probabilities: grouped, in ten folds, at `lambda.min`.

    It refuses very small classes.
    """
    padded, answer = np.r_[codes, np.full(len(new), codes[0])], [np.nan]
    if has_r_package("glmnet"):
        answer = _ask_glmnet(np.vstack([x, new]), padded, "predict", alpha, len(x))
    if np.isnan(answer[0]):
        return np.nan, np.full((len(new), codes.max() + 1), np.nan)
    return answer[0], answer[1:].reshape(len(new), -1)


def calls_from(probabilities):
    return np.where(np.isnan(probabilities[:, 0]), np.nan, probabilities.argmax(axis=1))


def elastic_net(x, codes, new):
    return calls_from(cv_glmnet(x, codes, new, 0.5)[1])


def _refitted(x, codes, new, columns):
    model = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))
    return model.fit(x[:, columns], codes).predict(new[:, columns])


def lasso_panel(x, codes, new, size):
    """The grouped lasso's first terms, refitted by logistic regression."""
    columns = _ask_glmnet(x, codes, "terms", size) if has_r_package("glmnet") else []
    if not len(columns) or np.isnan(columns).any():
        return np.full(len(new), np.nan)
    return _refitted(x, codes, new, columns.astype(int))


def t_test_panel(x, codes, new, size):
    """Welch's test finds what is high in each class, and the classes take turns to add a term."""
    with warnings.catch_warnings(action="ignore"):  # Constant columns have no test.
        tests = [
            ttest_ind(x[codes == c], x[codes != c], equal_var=False).statistic
            for c in np.unique(codes)
        ]
    turns = np.argsort(-np.nan_to_num(tests), axis=1).T.ravel()
    return _refitted(x, codes, new, pd.unique(turns)[:size])


@remembered
def random_forest(x, codes, new):
    return RandomForestClassifier(500, random_state=0).fit(x, codes).predict(new)
