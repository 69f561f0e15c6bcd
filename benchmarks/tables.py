"""The default on ordinary tables, beside tuned logistic regression and an ordered logit."""

import warnings

import numpy as np
import pandas as pd
from common import (
    run_parts,
    show,
    verdict,
)
from data_sets import (
    ORDERED,
    TABLES,
    read_frame,
)
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.model_selection import RepeatedStratifiedKFold
from statsmodels.miscmodels.ordinal_model import OrderedModel

from vdastat import vda

FOLDS = RepeatedStratifiedKFold(n_splits=3, n_repeats=2, random_state=0)


def logistic(z, codes, new):
    model = LogisticRegressionCV(Cs=np.logspace(-3, 2, 8), scoring="neg_log_loss")
    return model.fit(z, codes).predict_proba(new)


def ordered_logit(z, codes, new):
    return OrderedModel(codes, z, distr="logit").fit(method="bfgs", disp=False).predict(new)


def beside(peer, names, **options):
    rows = []
    for name in names:
        data = read_frame(name)
        codes = pd.factorize(data["label"], sort=True)[0]
        x = pd.get_dummies(data.drop(columns="label"), drop_first=peer is ordered_logit).to_numpy(
            float
        )
        for train, test in FOLDS.split(data, codes):
            z = (x - x[train].mean(axis=0)) / x[train].std(axis=0)
            with warnings.catch_warnings(action="ignore"):
                theirs = peer(z[train], codes[train], z[test])
            ours = vda("label ~ .", data.iloc[train], **options).predict_proba(data.iloc[test])
            for model, chances in {"peer": theirs, "vdastat": ours.to_numpy()}.items():
                areas = [roc_auc_score(codes[test] == c, own) for c, own in enumerate(chances.T)]
                rows.append((name, model, log_loss(codes[test], chances), np.mean(areas)))
    scores = pd.DataFrame(rows, columns=["data", "model", "log loss", "AUC"])
    table = scores.groupby(["data", "model"]).mean().unstack()
    table.loc["mean"] = mean = table.mean()
    show(f"Beside {peer.__name__}", table, 3)
    verdict("Log loss", mean["log loss", "vdastat"], mean["log loss", "peer"], of=names)
    verdict("AUC", mean["AUC", "vdastat"], mean["AUC", "peer"] - 0.005, True, of=names)


def nominal():
    beside(logistic, TABLES)


def ordered():
    beside(ordered_logit, ORDERED, vertices="ordered")


if __name__ == "__main__":
    run_parts(__doc__, nominal, ordered)
