import itertools
import pickle

import numpy as np
import pytest
from helpers import LIGHT, blobs
from matplotlib import pyplot
from matplotlib.text import Text

from vdastat import Penalty, VDAError, vda, vda_matrix

METHODS = ["plot_path", "plot_cv", "plot_vertices", "plot_coef", "plot_confusion"]


@pytest.fixture(autouse=True)
def no_windows(monkeypatch):
    monkeypatch.setattr(pyplot, "show", lambda: pytest.fail("a plot called show()"))
    yield
    pyplot.close("all")


@pytest.mark.parametrize("k", [2, 3, 5])
def test_every_plot_draws_on_the_axes_given(k):
    fit = vda_matrix(*blobs(k=k), cv=3)
    figure, axes = pyplot.subplots(len(METHODS))
    for method, ax in zip(METHODS, axes, strict=True):
        assert getattr(fit, method)(ax=ax) is ax and ax.has_data()
    figure.canvas.draw()
    assert pyplot.get_fignums() == [figure.number]


@pytest.mark.parametrize(
    "penalty", [Penalty(), Penalty(lasso=9), Penalty(lasso=[0, 0.1], ridge=1), ["ridge", "lasso"]]
)
def test_the_overview_copes_with_any_fit(clinic, penalty):
    fit = vda("y ~ .", clinic, penalty, cv=3)
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        figure = each.plot()
        figure.canvas.draw()
        titles = [ax.get_title() for ax in figure.axes if ax.get_title()]
        assert len(set(titles)) == len(titles) >= (3 if each is fit else 2)


def test_names_stay_text(clinic):
    name = r"_a$\frac$<1>&"
    fit = vda("y ~ .", clinic.rename(columns={"age": name}).replace({"y": {"AML": name}}), cv=3)
    drawn = [getattr(fit, method)().figure for method in METHODS if method != "plot_cv"]
    for figure in [
        *drawn,
        fit.stability(n_subsamples=10, q=3, cutoff=0.9, assumption="none").plot(),
    ]:
        figure.canvas.draw()
        texts = [
            text for text in figure.findobj(Text) if text.get_text() == name and text.get_visible()
        ]
        assert texts and not any(text.get_parse_math() for text in texts)


def test_labels_do_not_overlap(khan_fit):
    for ax in (
        khan_fit.plot_path(top=25),
        khan_fit.plot().axes[0],
        khan_fit.stability().plot().axes[0],
    ):
        ax.figure.canvas.draw()
        boxes = [text.get_window_extent() for text in ax.texts if text.get_text()]
        assert len(boxes) >= 10 and not any(
            a.overlaps(b) for a, b in itertools.combinations(boxes, 2)
        )


def test_three_classes_show_cases_balls_and_regions(wine):
    fit = vda("cultivar ~ .", wine, LIGHT)
    ax = fit.plot_vertices()
    first = fit.transform(wine[wine["cultivar"] == fit.classes[0]])
    np.testing.assert_allclose(ax.collections[0].get_offsets(), first)
    np.testing.assert_allclose([patch.center for patch in ax.patches], fit.vertices)
    assert set(np.unique(ax.images[0].get_array())) == {0, 1, 2}


def test_a_grid_of_two_constants_is_a_heat_map(wine):
    fit = vda("cultivar ~ .", wine, Penalty([0.01, 0.1, 0.2], [0.01, 0.1]), cv=3)
    image = fit.plot_cv().images[0].get_array()
    assert (
        image.shape == (2, 3)
        and image[0, 2] == fit.path.query("lasso == 0.2 and euclidean == 0.01")["cv_mean"].item()
    )
    with pytest.raises(VDAError, match="needs cross-validation"):
        vda("cultivar ~ .", wine, LIGHT).plot_cv()


def test_the_stability_plot_stays_light_at_20000_terms():
    stable = vda_matrix(*blobs(p=20_000, shift=4), Penalty(euclidean=0.3)).stability(
        q=10, cutoff=0.9, n_subsamples=10
    )
    figure, axes = pyplot.subplots(1, 2)
    assert stable.plot(axes) is figure and len(axes[0].get_children()) < 60
    assert {text.get_text() for text in axes[0].texts} - {""} == set(stable.selected) != set()
    so_far = axes[1].lines[0].get_ydata()  # A term that has left again still counts toward q.
    assert so_far[-1] == stable.q and (so_far >= stable.path["n_selected"] - 1e-9).all()
