"""No text in a figure is clipped or printed over another, and the figures show what they say."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import blobs
from matplotlib import pyplot
from matplotlib.text import Text

from vdastat import VDAError, datasets, vda, vda_matrix
from vdastat.plots.style import colour, figure_of


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def drawn_texts(figure):
    """Each text that a draw really puts on the page, with its box."""
    figure.canvas.draw()
    drawn, draw = {}, Text.draw

    def record(text, renderer):
        if text.get_visible() and text.get_text().strip():
            drawn[id(text)] = text.get_text(), Text.get_window_extent(text, renderer).padded(-1)
        draw(text, renderer)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Text, "draw", record)
        figure.canvas.draw()
    return list(drawn.values())


def faults(figure):
    texts, page = drawn_texts(figure), figure.bbox
    assert len(texts) > 3
    clipped = [t for t, box in texts if not (page.contains(*box.min) and page.contains(*box.max))]
    return clipped + [
        (a, b) for (a, x), (b, y) in itertools.combinations(texts, 2) if x.overlaps(y)
    ]


def test_the_check_sees_both_faults():
    figure, ax = pyplot.subplots()
    for x, text in ((0.5, "one"), (0.51, "two"), (1.1, "far too long to fit")):
        ax.text(x, 0.5, text)
    assert faults(figure) == ["far too long to fit", ("one", "two")]


@pytest.mark.parametrize(
    ("k", "p", "n_terms"), [(2, 5, None), (3, 5, None), (10, 30, None), (10, 30, [10, 20])]
)
def test_long_names_and_many_classes_stay_legible(k, p, n_terms):
    x, codes = blobs(n=20 * k, p=p, k=k, shift=3)
    data = {f"serum concentration of marker protein {j}": x[:, j] for j in range(p)}
    data["y"] = [f"{c}: diffuse large B-cell lymphoma, activated" for c in codes]
    fit = vda("y ~ .", data, cv=3, n_terms=n_terms, decision="linear")
    result, row = fit.assess(data), {name: values[0] for name, values in data.items()}
    plots = [fit.plot_path, fit.plot_cv, fit.plot_size, fit.plot_vertices, fit.plot_coef]
    plots += [fit.plot_confusion, fit.plot_heatmap, result.plot_roc, result.plot_calibration]
    figures = [fit.plot(), figure_of(fit.plot_explain(row)), *(figure_of(plot()) for plot in plots)]
    assert {i: found for i, figure in enumerate(figures) if (found := faults(figure))} == {}


def test_no_two_classes_share_a_colour():
    assert len({colour(c).lower() for c in range(60)}) == 60


def places_of(ax):
    return [np.asarray(points.get_offsets()) for points in ax.collections]


def test_the_projection_is_fixed_fills_the_axes_and_hides_no_class(khan, khan_fit):
    ax = khan_fit.plot_vertices()
    training, some = places_of(ax), places_of(khan_fit.plot_vertices(khan[:40]))
    for own, part in zip(training, some, strict=True):
        np.testing.assert_allclose(own[: len(part)], part, atol=1e-9)
    centres = np.array([own.mean(axis=0) for own in training])
    nearest = [np.linalg.norm(own[:, None] - centres, axis=2).argmin(axis=1) for own in training]
    assert all((found == c).all() for c, found in enumerate(nearest))
    ax.figure.canvas.draw()
    assert (
        np.ptp(np.vstack(training), axis=0) / [np.ptp(ax.get_xlim()), np.ptp(ax.get_ylim())]
    ).max() > 0.8


def test_other_planes_can_be_chosen(khan_fit):
    first, second = (np.vstack(places_of(khan_fit.plot_vertices(axes=a))) for a in [(1, 2), (3, 1)])
    np.testing.assert_allclose(first[:, 0], second[:, 1])
    bl, _, nb, _ = places_of(khan_fit.plot_vertices(classes=["BL", "NB"]))
    assert bl[:, 0].min() > nb[:, 0].max()
    with pytest.raises(VDAError, match="from 1 to 3"):
        khan_fit.plot_vertices(axes=(1, 4))


def test_the_heat_map_shows_standardised_values_by_class():
    x, codes = blobs(p=6, shift=3)
    x[:, 5] = x[:, 0] + 0.3 * x[:, 5]
    ax = vda_matrix(x, codes, n_terms=4, keep=["x0", "x5"]).plot_heatmap()
    columns = [int(label.get_text()[1:]) for label in ax.get_yticklabels()]
    expected = ((x - x.mean(axis=0)) / x.std(axis=0))[np.argsort(codes, kind="stable")][:, columns]
    np.testing.assert_allclose(ax.images[0].get_array(), expected.T)
    assert abs(columns.index(0) - columns.index(5)) == 1
    np.testing.assert_array_equal(ax.child_axes[0].images[0].get_array()[0], np.sort(codes))


def test_the_cv_plot_marks_this_model_and_counts_terms():
    fit = vda("cultivar ~ .", datasets.load("wine"), "euclidean").at(n_terms=4)
    ax = fit.plot_cv()
    (star,) = [line for line in ax.lines if line.get_marker() == "*"]
    assert star.get_xdata()[0] == fit.penalty.euclidean
    top, sizes = ax.child_axes[0], fit.path.set_index("euclidean")["n_selected"]
    assert [int(t.get_text()) for t in top.get_xticklabels()] == sizes[top.get_xticks()].tolist()


def test_two_classes_get_bars():
    x, codes = blobs(k=2)
    fit = vda_matrix(x, codes, cv=3, decision="linear")
    ax, spreads = fit.plot_coef(), pd.DataFrame(x).add_prefix("x").std(ddof=0)
    names = [label.get_text() for label in ax.get_yticklabels()]
    np.testing.assert_allclose(
        [bar.get_width() for bar in ax.patches], fit.equation().loc[names, 1] * spreads[names]
    )
