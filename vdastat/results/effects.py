"""The methods of `VDAResults` that say what each variable does."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from vdastat.report.effect_tables import effect_frame
from vdastat.results.base import ResultsBase

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class EffectMethods(ResultsBase):
    def effects(
        self,
        data: Any = None,
        bootstrap: int = 0,
        *,
        variables: Any = None,
        random_state: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """A row for each variable, or for each of its levels, with the most important first.

        The variable is set to `reference` in every row, and then to `value`. A number moves from
        its lower to its upper quartile, and a factor from its first level to each other one.
        `risk_difference` is the mean change in the probability of `outcome`. `odds_ratio` is the
        exponential of the mean change in its log odds against the first class. With more than two
        classes, each has a row. These are effects on the model's predictions, and need not be
        causes.

        Args:
            data: The rows to average over; by default the training rows.
            bootstrap: The number of times to repeat the whole fit on resampled rows or `cv_groups`,
                such as 200. It adds 95% limits, such as `odds_ratio_lower`.
            variables: Names of columns. By default, those selected or written out in the formula.
            random_state: The bootstrap's seed; the fit's by default, as are the next two.
            n_jobs: Fits to run at once.
            progress: Whether to show a bar.

        Example:
            >>> from vdastat import datasets, vda
            >>> wine = datasets.load("wine")
            >>> fit = vda("I(alcohol > 13) ~ ns(proline, df=3) + hue", wine)
            >>> print(*fit.effects().iloc[0, :3])
            proline 500.5 985.0
        """
        resampling = {"random_state": random_state, "n_jobs": n_jobs, "progress": progress}
        return effect_frame(self._fitted, data, variables, bootstrap, **resampling)

    def plot_effects(
        self,
        variables: Any = None,
        by: str | None = None,
        *,
        data: Any = None,
        bootstrap: int = 0,
        ax: Any = None,
        random_state: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Any:
        """The mean probability over the rows, with a variable set to each value in turn.

        A rug shows where the data lies. The other arguments are those of `effects`.

        Args:
            variables: A name, for which the axes are returned; or several, for which a figure is.
                By default, the six most important.
            by: Another variable of the formula. Each of its levels or quartiles gets a curve.
            bootstrap: The number of refits, for a 95% band.
            ax: Where to draw: one Axes, or one for each variable.

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("cultivar ~ ns(proline, df=3) + hue", datasets.load("wine"))
            >>> ax = fit.plot_effects("proline")
        """
        from vdastat.plots.effects import plot_effects

        resampling = {"random_state": random_state, "n_jobs": n_jobs, "progress": progress}
        return plot_effects(self._fitted, data, variables, by, ax, bootstrap, **resampling)

    def plot_nomogram(self, ax: "Axes | None" = None, *, data: Any = None) -> "Axes":
        """Points for each variable, and the risk for their total.

        It needs two classes or `vertices="ordered"`, and a model that is a sum over its variables.
        The axes span the values in `data`, by default the training rows.

        Example:
            >>> from vdastat import datasets, vda
            >>> wine = datasets.load("wine")
            >>> ax = vda("I(alcohol > 13) ~ ns(proline, df=3) + hue", wine).plot_nomogram()
        """
        from vdastat.plots.nomogram import plot_nomogram

        return plot_nomogram(self._fitted, data, ax)
