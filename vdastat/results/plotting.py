"""The plot methods of `VDAResults`. They load matplotlib only when called."""

from typing import TYPE_CHECKING, Any

from vdastat.results.base import ResultsBase

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _figures() -> Any:
    from vdastat.plots import figures

    return figures


class PlotMethods(ResultsBase):
    """Each method draws on `ax`, or on a new figure, and returns what it drew on."""

    def plot_path(self, ax: "Axes | None" = None, *, top: int = 10) -> "Axes":
        """How each term grows as the penalty falls, with the `top` largest named.

        Unpenalised terms are dotted, and scaled down as in `plot_coef`.

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("cultivar ~ .", datasets.load("wine"))
            >>> ax = fit.plot_path(top=5)
        """
        return _figures().path(self._fitted.model, ax, top)

    def plot_cv(self, ax: "Axes | None" = None) -> "Axes":
        """The held-out score along each path, or over a grid of two lambdas.

        For a panel with one penalty, it is the score at each size.

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("cultivar ~ .", datasets.load("wine"))
            >>> ax = fit.plot_cv()
        """
        return _figures().cv(self._fitted, ax)

    def plot_size(self, ax: "Axes | None" = None) -> "Axes":
        """Held-out error against the number of terms, overall and by class.

        It shows the sizes that were fitted: along this model's path, or those in `n_terms`.

        Example:
            >>> from vdastat import datasets, vda
            >>> ax = vda("tumor ~ .", datasets.load("khan"), n_terms=[2, 5, 10]).plot_size()
        """
        return _figures().size(self._fitted, ax)

    def plot_vertices(
        self,
        data: Any = None,
        ax: "Axes | None" = None,
        *,
        axes: Any = None,
        classes: Any = None,
        layer: str | None = None,
        use_raw: bool | None = None,
    ) -> "Axes":
        """The discriminant scores of the training rows, or of any `data`.

        Beyond three classes they are projected, on a plane that depends on the model alone. By
        default it keeps the nearest classes as far apart as it can. Of more than twelve classes,
        the eight largest are coloured, or else those in `classes`.

        Args:
            data: Rows. Those without a class are shown by their predicted one.
            ax: Where to draw.
            axes: Two of Fisher's discriminant axes to show instead, such as `(1, 3)`.
            classes: Or the classes that the plane should keep apart.

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("tumor ~ .", datasets.load("khan"), n_terms=5)
            >>> ax = fit.plot_vertices(datasets.load("khan_test"))
        """
        return _figures().vertices(self._fitted, self._new(data, layer, use_raw), ax, axes, classes)

    def plot_heatmap(
        self,
        data: Any = None,
        ax: "Axes | None" = None,
        *,
        top: int = 50,
        layer: str | None = None,
        use_raw: bool | None = None,
    ) -> "Axes":
        """The `top` selected columns, clustered, on the training rows or any `data`.

        Cases are grouped by class, or by predicted class if they have none. Of more than 1,000,
        the large classes are sampled. Unpenalised columns go below, and do not count in `top`.

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("tumor ~ .", datasets.load("khan"), n_terms=5)
            >>> fit.plot_heatmap().figure.savefig("heatmap.pdf")
        """
        return _figures().heatmap(self._fitted, self._new(data, layer, use_raw), ax, top)

    def plot_studies(self, ax: Any = None, *, top: int = 12) -> "Figure":
        """The `top` selected measurements, a panel each: their mean by class in each study.

        An effect that holds has lines of the same shape. `ax` is one Axes to divide, or one each.

        Example:
            >>> from vdastat import datasets, vda
            >>> pooled = datasets.simulate(4, n=300, p=20).assign(lab=["a", "b"] * 150)
            >>> fit = vda("y ~ .", pooled, n_terms=5, study="lab")
            >>> figure = fit.plot_studies()
        """
        return _figures().studies(self._fitted.model, ax, top)

    def plot_explain(
        self,
        row: Any,
        ax: "Axes | None" = None,
        *,
        top: int = 15,
        layer: str | None = None,
        use_raw: bool | None = None,
    ) -> "Axes":
        """`explain` for one row, with its `top` largest contributions.

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("tumor ~ .", datasets.load("khan"), n_terms=5)
            >>> test = datasets.load("khan_test")
            >>> ax = fit.plot_explain(test.iloc[[0]])
        """
        return _figures().explanation(self._fitted.model, self._new(row, layer, use_raw), ax, top)

    def plot_coef(self, ax: "Axes | None" = None, *, top: int = 20) -> "Axes":
        """The `top` largest coefficients of `equation()`, each times its column's SD.

        Unpenalised columns go below, and do not count in `top`. If they would dwarf the others,
        they are drawn at a smaller scale, which their heading gives. An interaction is drawn as
        what it adds to its main effects, and those as their averages.

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("tumor ~ .", datasets.load("khan"), n_terms=5)
            >>> ax = fit.plot_coef()
        """
        return _figures().coef(self._fitted.model, ax, top)

    def plot_confusion(
        self,
        data: Any = None,
        ax: "Axes | None" = None,
        *,
        layer: str | None = None,
        use_raw: bool | None = None,
    ) -> "Axes":
        """The summary's confusion table, or that of any labelled `data`.

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("tumor ~ .", datasets.load("khan"), n_terms=5)
            >>> test = datasets.load("khan_test")
            >>> ax = fit.plot_confusion(test)
        """
        return _figures().confusion(self._fitted.model, self._new(data, layer, use_raw), ax)

    def plot(
        self,
        data: Any = None,
        ax: Any = None,
        *,
        layer: str | None = None,
        use_raw: bool | None = None,
    ) -> "Figure":
        """A one-page overview in up to four panels; `ax` is one Axes to divide, or four.

        A panel gets its heat map, its held-out calls, its scores and its coefficients. A path gets
        the path and the cross-validation curve in place of the first two.

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("tumor ~ .", datasets.load("khan"), n_terms=5)
            >>> fit.plot().savefig("overview.pdf")
        """
        return _figures().overview(self._fitted, self._new(data, layer, use_raw), ax)
