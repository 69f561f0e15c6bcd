"""Is the signal real, and would more cases help?"""

from typing import TYPE_CHECKING, Any

import pandas as pd

from vdastat.array_types import Floats
from vdastat.errors import check_count
from vdastat.model_selection.learning_curve import MEASURES, learning_folds
from vdastat.model_selection.permutation import permutation_scores
from vdastat.model_selection.resampling import Resampling
from vdastat.models.setup import Setup
from vdastat.report.document import Grid, Report
from vdastat.report.summary import metric_name
from vdastat.results.base import ResultsBase
from vdastat.wording import percent

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PermutationTest(Report):
    """The outcome of `permutation_test`. It prints like a summary.

    Attributes:
        p_value: The share of all the fits, the real one included, that scored at least as well.
        score: The real classes' cross-validated `metric`, at the chosen model. Lower is better.
        null_scores: The same for each shuffle.
    """

    def __init__(self, scores: Floats, setup: Setup) -> None:
        self.score, self.null_scores = float(scores[0]), scores[1:]
        self.p_value = float((scores <= self.score + 1e-12).mean())
        how = " by subject" if setup.sample.cv_groups is not None else ""
        how += " within studies" if setup.plan.has_studies else ""
        null = f"mean {self.null_scores.mean():.3f}, best {self.null_scores.min():.3f}"
        least = (
            ", the least that so many shuffles can give"
            if self.score < self.null_scores.min()
            else ""
        )
        facts = [
            ["Call", setup.call],
            ["Real classes", f"{self.score:.3f}, the cross-validated {metric_name(setup.metric)}"],
            [
                "Shuffled",
                f"{null}, in {len(self.null_scores):,} whole fits of classes shuffled{how}",
            ],
            ["P-value", f"{self.p_value:.3g}{least}"],
        ]
        super().__init__("Permutation test", [Grid(facts)])


class LearningCurve(Report):
    """The outcome of `learning_curve`. It prints like a summary.

    Attributes:
        table: A row for each size: `n_cases` in training, and the mean held-out `error`, `auc` and
            `brier`. Each has its SD between the folds, such as `auc_sd`.
    """

    def __init__(self, folds: pd.DataFrame) -> None:
        by_size = folds.groupby("size")
        table = by_size.mean().join(by_size[list(MEASURES)].std().add_suffix("_sd"))
        self.table = table.round({"n_cases": 0}).astype({"n_cases": int}).reset_index(drop=True)
        rows = [
            [
                f"{row['n_cases']:,.0f}",
                f"{percent(row['error'])} ({percent(row['error_sd'])})",
                *(f"{row[name]:.3f} ({row[f'{name}_sd']:.3f})" for name in MEASURES[1:]),
            ]
            for _, row in self.table.iterrows()
        ]
        caption = f"Means over {len(folds) // len(table)} held-out folds, with their SD in brackets"
        super().__init__(
            "Learning curve", [Grid(rows, ["cases", "error", "AUC", "Brier score"], caption, "r")]
        )

    def plot(self, ax: Any = None) -> "Figure":
        """Each measure against the number of cases. `ax` is one Axes to divide, or three.

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("cultivar ~ .", datasets.load("wine"), n_terms=2, cv=2)
            >>> figure = fit.learning_curve(sizes=[30, 120], repeats=1).plot()
        """
        from vdastat.plots.sizes import plot_learning_curve

        return plot_learning_curve(ax, self.table)


class EvidenceMethods(ResultsBase):
    def permutation_test(
        self,
        n_permutations: int = 199,
        *,
        random_state: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> PermutationTest:
        """Test whether the terms say anything of the classes, by fitting again on shuffled classes.

        Each fit repeats the selection and the tuning. Classes are shuffled within studies. With
        `cv_groups`, whole subjects trade classes, and a subject with several has its own shuffled.
        Covariates are tested along with the rest; `block_table` tests what a block adds to them.

        Args:
            n_permutations: The p-value is never below 1 / (n_permutations + 1).
            random_state: Seed; the fit's by default, as are `n_jobs` and `progress`.
            n_jobs: Fits to run at once.
            progress: Whether to show a bar.

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("cultivar ~ .", datasets.load("wine"), n_terms=2, cv=2)
            >>> fit.permutation_test(19).p_value
            0.05
        """
        count = check_count("n_permutations", n_permutations)
        resampling = Resampling.of(
            self._fitted, "permutation_test()", random_state, n_jobs, progress
        )
        return PermutationTest(permutation_scores(resampling, count), self._model.setup)

    def learning_curve(
        self,
        sizes: Any = None,
        *,
        repeats: int = 2,
        random_state: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> LearningCurve:
        """The held-out error, AUC and Brier score of the whole fit, on ever more training cases.

        While a measure still improves at the largest size, more cases should help. The folds keep
        `cv_groups` whole. They mix any studies, which are scored as if each had the same mix of
        classes. No rule from `with_rule` is applied.

        Args:
            sizes: Numbers of training rows; by default five, up to four fifths of the data.
            repeats: The number of times to repeat the five outer folds.
            random_state: Seed; the fit's by default, as are `n_jobs` and `progress`.
            n_jobs: Fits to run at once.
            progress: Whether to show a bar.

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("cultivar ~ .", datasets.load("wine"), n_terms=2, cv=2)
            >>> fit.learning_curve(sizes=[30, 120], repeats=1).table["n_cases"].tolist()
            [30, 120]
        """
        resampling = Resampling.of(self._fitted, "learning_curve()", random_state, n_jobs, progress)
        return LearningCurve(learning_folds(resampling, sizes, repeats))
