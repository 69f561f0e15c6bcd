"""What to write in place of an argument of glmnet, caret or R's `predict`."""

import functools
import inspect
from collections.abc import Callable, Collection
from typing import Any, TypeVar, cast

from vdastat.errors import listing, suggestion

Function = TypeVar("Function", bound=Callable[..., Any])

_IN_FITTING = {
    "nfolds nfold folds number trcontrol": "cv=, a number of folds, and cv_repeats=",
    "foldid index": "cv=, a fold label for each row",
    "repeats nrepeat": "cv_repeats=",
    "alpha": "penalty=, such as 'lasso', 'ridge' or 'lasso+ridge'",
    "lambda lambdas s tunegrid": "penalty=Penalty(...), with a number or a list of them",
    "nlambda lambdaminratio tunelength": "penalty=PenaltyPath(...)",
    "typemultinomial": "penalty='euclidean' for grouped, or 'lasso' for ungrouped",
    "method": "penalty=, n_terms= or kernel=",
    "typemeasure measure summaryfunction maximize": "metric=",
    "selectionfunction": "choose='min' or '1se'",
    "dfmax pmax": "max_terms=, or n_terms= for a panel of an exact size",
    "keepx relax": "n_terms=, which picks a panel and refits it",
    "penaltyfactor": "penalty_factor=",
    "thresh maxit": "tol=",
    "parallel allowparallel": "n_jobs=",
    "seed seeds": "random_state=",
    "traceit verboseiter verbose": "progress=",
    "naaction": "missing='drop', 'raise' or 'impute'",
    "preprocess scale center": "standardize=, preprocess=, normalize= and missing='impute'",
    "sampling": "class_weight='balanced'",
    "subset": "the rows that you want as data",
    "offset": "the covariate as a term, with penalty_factor={name: 0}",
    "family": "no option: any number of classes is fitted; for grades, vertices='ordered'",
    "intercept": "no option: there is always an intercept",
    "classprobs savepredictions": "no option: see predict_proba(), and cross_validate()",
}
_IN_PREDICTING = {
    "newdata newx": "data=",
    "type": "predict() for classes, predict_proba() for probabilities, or coef()",
    "sefit interval confint level": "effects(bootstrap=) for the uncertainty of effects, or "
    "predict_set() for that of a call",
    "naaction": "missing= in fitting",
    "s lambda": "fit.at('min'), fit.at('1se') or fit.at(Penalty(...)) first",
}


def _refuse(names: Collection[str], known: Collection[str], answers: dict[str, str]) -> None:
    for name in (unknown := [name for name in names if name not in known]):
        word = name.lower().replace(".", "").replace("_", "")
        ours = [answer for words, answer in answers.items() if word in words.split()]
        if ours:
            raise TypeError(f"Unknown option {listing(unknown)}. For R's {name}, use {ours[0]}.")
    if unknown:
        raise TypeError(f"Unknown option {listing(unknown)}.{suggestion(unknown[0], known)}")


def refuse_unknown_options(names: Collection[str], known: Collection[str]) -> None:
    if later := [name for name in names if name in ("prior", "costs", "positive")]:
        raise TypeError(
            f"{listing(later)} is no option of a fit. Give it to assess or cross_validate, or to "
            "with_rule."
        )
    _refuse(names, known, _IN_FITTING)


def answers_r(method: Function) -> Function:
    """Let a fitted model's method say what to write for R's arguments."""
    known = list(inspect.signature(method).parameters)[1:]

    @functools.wraps(method)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        _refuse(keywords, known, _IN_PREDICTING)
        return method(*arguments, **keywords)

    return cast(Function, checked)
