"""Likelihood-ratio tests of selected terms, on rows that had no part in selecting them."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.sparse

from vdastat.array_types import Bools, Floats, Ints
from vdastat.errors import VDAError, warn
from vdastat.prediction.logit import Logit
from vdastat.report.document import Grid, Report
from vdastat.wording import counted

ADJUSTMENTS = {"holm": "Holm", "bonferroni": "Bonferroni", "fdr_bh": "Benjamini-Hochberg"}
_FEWEST_ROWS, _ENOUGH_ROWS = 2, 10  # per parameter
_SMALLER_MODEL = "Use more rows, or test a model with fewer terms. assess() works in any case."


class Inference(Report):
    """A test of each selected term given the others. Prints like a summary.

    Attributes:
        nobs: Rows used.
        table: A row per term: `statistic` (the likelihood ratio), `df`, `p_value` and
            `p_adjusted`. A term that the others determine has 0 degrees of freedom and no p-value.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        nobs: int,
        adjust: str,
        notes: Sequence[str],
        labels: Sequence[str],
    ) -> None:
        self.table, self.nobs = table, nobs
        facts = [
            ["Model", f"unpenalised multinomial logit on {counted(nobs, 'new row')}"],
            ["Test", "likelihood ratio for dropping each term, keeping the others"],
            [
                "Adjustment",
                f"{ADJUSTMENTS[adjust]}, over {counted(table['p_value'].count(), 'test')}",
            ],
        ]
        rows = [
            [label, f"{statistic:.2f}", str(df), _p_text(p), _p_text(adjusted)]
            for label, (_, statistic, df, p, adjusted) in zip(
                labels, table.itertuples(), strict=True
            )
        ]
        grid = Grid(rows, ["term", "statistic", "df", "p", "adjusted p"], align="lr")
        super().__init__("Tests of the selected terms", [Grid(facts), grid, *notes])


def _p_text(p: float) -> str:
    return "-" if np.isnan(p) else f"{p:.3g}"


def infer_terms(
    blocks: Mapping[str, Floats],
    interactions: Mapping[str, Sequence[str]],
    codes: Ints,
    study: Ints,
    adjust: str,
    notes: Sequence[str],
    labels: Sequence[str],
) -> Inference:
    """Test each term's columns (rows, width) against `codes`; `labels` are for printing.

    A term is tested without its `interactions`, as in a type II analysis of deviance (Nelder 1977).
    Each study has intercepts of its own, and its rows can only be of the classes that it has.
    """
    from scipy.stats import chi2
    from statsmodels.stats.multitest import multipletests

    if len(np.unique(codes)) < 2:
        raise VDAError("The new rows hold only one class. Tests need at least two.")
    notes, is_telling = (
        list(notes),
        pd.Series(codes).groupby(study).transform("nunique").to_numpy() > 1,
    )
    if not is_telling.any():
        raise VDAError(
            "No study of the new rows has two classes, so nothing can be compared within one."
        )
    if not is_telling.all():
        notes.append(
            f"Left out {counted(int((~is_telling).sum()), 'row')} from studies of one class."
        )
    blocks = {name: block[is_telling] for name, block in blocks.items()}
    classes, codes = np.unique(codes[is_telling], return_inverse=True)
    studies, study = np.unique(study[is_telling], return_inverse=True)
    if len(studies) > 1:
        notes.append(
            f"The tests are within {len(studies):,} studies, each with its own intercepts."
        )
    is_present = np.zeros((len(classes), len(studies)), bool)
    is_present[codes, study] = True
    is_possible, strata = is_present[:, study], np.eye(len(studies))[study]
    whole = _basis([strata, *blocks.values()], len(codes))
    n_parameters = (whole.shape[1] - 1) * (len(classes) - 1)
    size = f"{counted(len(codes), 'row')} for {counted(n_parameters, 'parameter')}"
    if len(codes) < _FEWEST_ROWS * n_parameters:
        raise VDAError(f"Too few rows make the tests meaningless: {size}. {_SMALLER_MODEL}")
    if is_separated(whole, codes, is_possible):
        raise VDAError(
            "Separation makes the tests meaningless: the selected terms split some classes of "
            f"the new rows without error, so the likelihood has no maximum. {_SMALLER_MODEL}"
        )
    if len(codes) < _ENOUGH_ROWS * n_parameters:
        notes.append(f"Too few rows for accurate p-values ({size}); they tend to be too small.")
        warn(notes[-1])
    if any(interactions.values()):
        notes.append("A main effect is tested in the model without its own interactions.")

    @functools.cache
    def fit_without(*dropped: str) -> tuple[int, float]:
        kept = (block for name, block in blocks.items() if name not in dropped)
        x = _basis([strata, *kept], len(codes))
        return x.shape[1] * (len(classes) - 1), _log_likelihood(x, codes, is_possible)

    rows = []
    for term in blocks:
        n_with, with_term = fit_without(*interactions[term])
        n_without, without_term = fit_without(*interactions[term], term)
        df = n_with - n_without
        statistic = max(2 * (with_term - without_term), 0.0) if df else 0.0
        rows.append((statistic, df, chi2.sf(statistic, df) if df else np.nan))
    table = pd.DataFrame(rows, pd.Index(blocks, name="term"), ["statistic", "df", "p_value"])
    tested = table["p_value"].dropna()
    adjusted = multipletests(tested, method=adjust)[1] if len(tested) else []
    table["p_adjusted"] = pd.Series(adjusted, tested.index, float)
    return Inference(table, len(codes), adjust, notes, labels)


def _basis(blocks: Sequence[Floats], n: int) -> Floats:
    """The intercept and independent, well-scaled columns with the same span as `blocks`."""
    x = np.hstack([np.ones((n, 1)), *blocks])
    x = x[:, np.ptp(x, axis=0) > 0]
    if x.shape[1]:
        x = scipy.linalg.orth((x - x.mean(axis=0)) / x.std(axis=0), rcond=1e-7) * np.sqrt(n)
    return np.hstack([np.ones((n, 1)), x])


def _log_likelihood(x: Floats, codes: Ints, is_possible: Bools) -> float:
    weights, barred = np.full(len(codes), 1 / len(codes)), np.where(is_possible, 0.0, -np.inf)
    _, log_loss = Logit(x.T, codes, weights, offset=barred).fit(tol=1e-9)
    if np.isnan(log_loss):
        raise VDAError(
            "The multinomial logit did not converge: the new rows are close to separation, "
            f"which makes the tests meaningless. {_SMALLER_MODEL}"
        )
    return -len(codes) * log_loss


def is_separated(x: Floats, codes: Ints, is_possible: Bools | None = None) -> bool:
    """Whether some direction raises a case's odds of its own class and lowers nobody's.

    This linear programme finds complete and quasi-complete separation (Albert and Anderson 1984).
    """
    from scipy.optimize import linprog

    k = codes.max() + 1
    cases, rivals = np.nonzero(
        (codes[:, None] != np.arange(k)) & (True if is_possible is None else is_possible.T)
    )
    signs = np.eye(k)[codes[cases]] - np.eye(k)[rivals]
    margins = scipy.sparse.hstack(
        [scipy.sparse.csr_array(signs[:, [c]] * x[cases]) for c in range(1, k)], format="csr"
    )
    gain = np.asarray(margins.sum(axis=0)).ravel()
    return bool(-linprog(-gain, -margins, np.zeros(len(cases)), bounds=(-1, 1)).fun > 1e-4)
