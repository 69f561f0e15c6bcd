"""Figures suit the model, the rows and the room that they are given."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
from helpers import LIGHT, blobs
from matplotlib import pyplot

from vdastat import Penalty, VDAError, VDAWarning, vda, vda_matrix
from vdastat.plots import style

AWKWARD = r"_a$\frac$"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def frame(**options):
    x, codes = blobs(**options)
    return pd.DataFrame(x).add_prefix("g").assign(y=codes)


def words(texts):
    return [text.get_text() for text in texts if text.get_text() and text.get_visible()]


def collisions(texts):
    boxes = [text.get_window_extent() for text in texts if text.get_text()]
    return sum(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


@pytest.mark.parametrize(("n_terms", "lead"), [(3, "Cross-validated"), ([2, 4], "Error by size")])
def test_a_panel_of_many_rows_has_no_empty_figure(n_terms, lead):
    fit = vda("y ~ .", frame(n=500, k=2), n_terms=n_terms, cv=3, n_jobs=1)
    titles = [ax.get_title() for ax in fit.plot().axes if ax.get_title()]
    assert len(titles) == 4 and titles[0] == "Selected terms" and titles[1].startswith(lead)
    assert not any(title.startswith(("Paths", "Cross-validation")) for title in titles)
    np.testing.assert_allclose(
        fit.plot_cv().lines[0].get_xydata().astype(float), fit.path[["n_selected", "cv_mean"]]
    )
    right, left = sorted(fit.plot_path().get_xlim())
    assert right < 0.9 * fit.penalty.ridge and left > 1.1 * fit.penalty.ridge


@pytest.mark.parametrize("inches", [2.5, 6])
@pytest.mark.parametrize("ends", [(1e-4, 4.9e-4), (0.051, 0.058), (1e-4, 0.03), (1e-9, 10)])
def test_log_ticks_are_several_and_apart(inches, ends):
    ax = pyplot.figure(figsize=(inches, 2)).subplots()
    ax.plot(ends, ends)
    style.log_axis(ax, np.array(ends))
    low, high = ax.get_xlim()
    labels = [text for text in ax.get_xticklabels() if low <= text.get_position()[0] <= high]
    ax.figure.draw_without_rendering()
    assert len(labels) >= 2 and not collisions(labels)


@pytest.mark.parametrize("method", ["plot_roc", "plot_calibration"])
@pytest.mark.parametrize("k", [2, 3])
def test_a_second_curve_looks_different_and_joins_the_legend(k, method):
    result = vda("y ~ .", frame(k=k), LIGHT).assess(frame(k=k, seed=1))
    draw = getattr(result, method)
    ax = draw()
    first = words(ax.get_legend().texts)
    legend = draw(draw(ax), label=AWKWARD).get_legend()
    texts = words(legend.texts)
    assert texts[: len(first)] == first and len(set(texts)) == 3 * len(first)
    assert texts[-1].startswith(AWKWARD) and not any(t.get_parse_math() for t in legend.texts)
    looks = {(line.get_color(), line.get_linestyle()) for line in legend.legend_handles}
    assert len(looks) == len(texts)


def test_unlabelled_rows_are_drawn_by_predicted_class():
    fit, new = vda("y ~ .", frame(), LIGHT), frame(seed=1)
    called = fit.predict(new).to_numpy()
    for rows in (new.drop(columns="y"), new.assign(y=np.nan)):
        ax = fit.plot_vertices(rows)
        assert "predicted class" in ax.get_title()
        np.testing.assert_allclose(ax.collections[1].get_offsets(), fit.transform(new)[called == 1])
        ax = fit.plot_heatmap(rows)
        assert "predicted class" in ax.get_title()
        np.testing.assert_array_equal(ax.child_axes[0].images[0].get_array()[0], np.sort(called))
    assert "predicted" not in fit.plot_vertices(new).get_title()
    x, codes = blobs()
    overview = vda_matrix(x, codes, LIGHT).plot(x)
    assert sum("predicted class" in ax.get_title() for ax in overview.axes) == 2


def test_partly_labelled_rows_keep_their_labels():
    fit, new = vda("y ~ .", frame(), LIGHT), frame(seed=1)
    new["y"], new.loc[59, "g0"] = new["y"].where(new.index >= 10), np.nan
    with pytest.warns(VDAWarning, match="Left out 1 row "):
        ax = fit.plot_vertices(new)
    hollow = [len(c.get_offsets()) for c in ax.collections if not len(c.get_facecolor())]
    filled = [len(c.get_offsets()) for c in ax.collections if len(c.get_facecolor())]
    assert sum(hollow) == 10 and filled == np.bincount(new["y"][10:59].astype(int)).tolist()
    with pytest.raises(VDAError, match="ax="):
        fit.plot_vertices(ax)
    with pytest.raises(VDAError, match="model's classes"):
        fit.plot_heatmap(new.assign(y=7))


def test_a_heat_map_names_many_unequal_classes_in_order():
    codes = np.r_[np.arange(144) % 48, np.zeros(200, int)]
    x, names = blobs(n=len(codes), p=4)[0], [f"{AWKWARD}{c:02}" for c in range(48)]
    ax = vda_matrix(x, np.array(names)[codes], Penalty(ridge=1), tol=0.01).plot_heatmap()
    ax.figure.draw_without_rendering()
    texts = [text for text in ax.child_axes[0].texts if text.get_text()]
    assert words(sorted(texts, key=lambda text: text.get_position()[0])) == names
    assert not collisions(texts) and min(text.get_size() for text in texts) >= 6
    assert all(ax.figure.bbox.contains(*text.get_window_extent().min) for text in texts)


def test_every_class_leaves_ink_among_many_rows():
    ax = vda("y ~ .", frame(n=1100, k=11), Penalty(ridge=1), vertices="ordered").plot_vertices()

    def pixels():
        ax.figure.canvas.draw()
        return np.array(ax.figure.canvas.buffer_rgba())

    everything = pixels()
    ax.figure.set_layout_engine("none")
    for crosses in (ax.collections[5], ax.collections[7]):
        crosses.set_visible(False)
        assert (pixels() != everything).any(axis=2).sum() > 100
        crosses.set_visible(True)


def adjusted(k, **options):
    """Age matters most, and the genes are shrunk hard."""
    data = frame(n=90, k=k).assign(age=blobs(n=90, seed=1)[0][:, 7] + 2.5 * (np.arange(90) % k))
    data = data.rename(columns={"age": AWKWARD})
    penalty = Penalty(euclidean=[0.003, 0.001], ridge=2)
    return vda("y ~ .", data, penalty, penalty_factor={AWKWARD: 0}, cv=False, **options)


@pytest.mark.parametrize("k", [2, 3])
def test_covariates_do_not_wash_out_the_figures(k):
    fit = adjusted(k)
    spreads = (fit.coef(True) / fit.coef()).iloc[1:, -1]
    pulls = fit.equation().iloc[1:].mul(spreads, axis=0).dropna()
    assert pulls.loc[AWKWARD].abs().max() > 2 * pulls.drop(AWKWARD).abs().max(axis=None)
    ax = fit.plot_coef(top=2)
    bars = [[bar.get_width()] for bar in itertools.chain(*ax.containers)]
    drawn = np.abs(bars if k == 2 else ax.images[0].get_array())
    assert words(ax.get_yticklabels())[2:] == [AWKWARD] and drawn[:2].max() == drawn.max()
    divisor = float(words(ax.texts)[0].split("1/")[1].split()[0])
    assert divisor * drawn[-1].max() == pytest.approx(pulls.loc[AWKWARD].abs().max())
    ax = fit.plot_path(top=2)
    assert "unpenalised, at 1/" in ax.get_ylabel() and words(ax.texts)[2:] == [AWKWARD]
    ax = fit.plot_heatmap(top=2)
    assert words(ax.get_yticklabels())[2:] == [AWKWARD] and words(ax.texts) == ["unpenalised"]


@pytest.mark.parametrize(("k", "groups"), [(2, None), (8, None), (3, {"pair": ["g0", "g1"]})])
def test_covariates_come_last_in_tables(k, groups):
    fit = adjusted(k, groups=groups, decision="vertex")
    table, markers = fit.selection_table().query("~unpenalised"), fit.markers()
    assert markers.groupby("class")["unpenalised"].is_monotonic_increasing.all()
    text = str(fit.summary(top=1)).split("Selected:")[1]
    assert text.index(table.index[0]) < text.index(AWKWARD)


def test_the_levels_of_a_covariate_keep_their_order_in_the_summary():
    stage = np.tile(["I", "II", "III"], 40)
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"stage": stage, "gene": rng.normal(size=120)})
    data["y"] = data["gene"] + 3 * (stage == "III") + rng.normal(size=120) > 1
    text = str(vda("y ~ .", data, n_terms=1, penalty_factor={"stage": 0}).summary())
    assert re.findall(r"(I+) vs (I+)", text) == [("II", "I"), ("III", "I")]
