"""The cases' discriminant scores."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Circle

from vdastat.array_types import Bools, Floats, Ints
from vdastat.plots import style
from vdastat.plots.projection import Plane
from vdastat.solver.geometry import Geometry

Classifier = Callable[[Floats], Ints]
_REGION_ALPHA = 0.1
MOST_COLOURED = 12  # More classes than this cannot be told apart by their colours.
_MOST_ROOMY_LANES = 6  # beyond it, thick bars and notes would hide the cases


def plot_vertices(
    ax: Axes | None,
    coordinates: Floats,
    codes: Ints,
    is_predicted: Bools,
    labels: Sequence[Any],
    geometry: Geometry,
    classify: Classifier,
    plane: Plane | None,
    coloured: Ints,
) -> Axes:
    """Classes that are not `coloured` are drawn in grey, behind the others."""
    m = coordinates.shape[1]
    lanes = 1.2 + 0.16 * len(labels) if m == 1 else 0
    ax = style.axes_or_new(ax, (7.0, max(5.0, lanes)))
    if plane is not None:
        calls = classify(coordinates)
        is_wrong = (calls != codes) & (calls >= 0) & (calls < len(labels))
        is_wrong &= len(labels) <= MOST_COLOURED
        places = _draw_projection(ax, coordinates, is_wrong, plane)
    elif m == 1:
        places = _draw_strip(ax, coordinates, codes, labels, geometry, classify)
    else:
        places = _draw_plane(ax, coordinates, geometry, classify)
    size, handles = float(np.clip(3000 / len(codes), 4, 22)), []
    is_hollow = is_predicted & ~is_predicted.all()
    if (is_grey := ~np.isin(codes, coloured)).any():
        ax.scatter(*places[is_grey].T, s=size, color="0.85", lw=0, zorder=2)  # type: ignore[misc]
    for turn, c in enumerate(coloured):
        index = c if len(coloured) == len(labels) else turn
        look: dict[str, Any] = {"s": size, "marker": style.marker(index), "alpha": 0.8, "zorder": 3}
        look["snap"] = False  # or a small cross can round to no pixels at all
        filled, hollow = places[(codes == c) & ~is_hollow], places[(codes == c) & is_hollow]
        handles.append(ax.scatter(*filled.T, color=style.colour(index), lw=0, **look))  # type: ignore[misc]
        if len(hollow):
            ax.scatter(*hollow.T, fc="none", ec=style.colour(index), lw=0.7, **look)  # type: ignore[misc]
    if m > 1:
        names = style.short_names([labels[c] for c in coloured])
        style.side_legend(ax, handles, names, markerscale=(22 / size) ** 0.5)
    others = f"\ngrey: {len(labels) - len(coloured)} other classes, which classes= can show"
    title = "Discriminant scores" + others * (len(coloured) < len(labels))
    ax.set_title(title + style.predicted_note(is_predicted, "hollow"))
    return ax


def plot_log_odds(
    ax: Axes | None,
    log_odds: Floats,
    codes: Ints,
    is_predicted: Bools,
    labels: Sequence[Any],
    cut: float,
) -> Axes:
    """Two classes on the scale of the equation, with the second on the right."""
    ax, size = style.axes_or_new(ax, (6.4, 3.4)), float(np.clip(3000 / len(codes), 4, 22))
    heights = codes + np.random.default_rng(0).uniform(-0.25, 0.25, len(codes))
    is_hollow = is_predicted & ~is_predicted.all()
    for c in range(2):
        look: dict[str, Any] = {"s": size, "marker": style.marker(c), "alpha": 0.8}
        filled, hollow = (codes == c) & ~is_hollow, (codes == c) & is_hollow
        ax.scatter(log_odds[filled], heights[filled], color=style.colour(c), lw=0, **look)
        ax.scatter(log_odds[hollow], heights[hollow], fc="none", ec=style.colour(c), lw=0.7, **look)
    ax.axvline(cut, color=style.INK, lw=0.8, ls="--")
    style.name_ticks(ax.yaxis, labels)
    first, second = style.short_names(labels)
    ax.set_xlabel(f"log odds of {second}\nagainst {first}; dashed: the cut-off", **style.LITERAL)
    ax.set(ylim=(-0.6, 1.6), title="Scores" + style.predicted_note(is_predicted, "hollow"))
    return ax


def _shade(ax: Axes, codes: Ints, k: int, extent: tuple[float, float, float, float]) -> None:
    colours = ListedColormap([style.colour(c) for c in range(k)])
    look: dict[str, Any] = {"vmin": -0.5, "vmax": k - 0.5, "interpolation": "nearest"}
    # Where a rule gives no class, nothing is shaded.
    codes = np.ma.masked_outside(codes, 0, k - 1)
    ax.imshow(codes, colours, extent=extent, origin="lower", alpha=_REGION_ALPHA, **look)


def _mark_vertex(ax: Axes, place: Any, c: int, size: float = 10) -> None:
    ax.plot(*place, style.marker(c), ms=size, mfc=style.colour(c), mec="black", zorder=4)


def _draw_strip(
    ax: Axes,
    z: Floats,
    codes: Ints,
    labels: Sequence[Any],
    geometry: Geometry,
    classify: Classifier,
) -> Floats:
    k, centres = len(labels), geometry.vertices[:, 0]
    # Shrunken cases crowd around 0, far from the outer vertices, so the view follows them.
    reach = 1.15 * max(np.abs(z).max(), 1e-3)
    line = np.linspace(-reach, reach, 800)
    _shade(ax, classify(line[:, None])[None], k, (-reach, reach, -0.6, k - 0.4))
    is_roomy = k <= _MOST_ROOMY_LANES
    thickness, size = (3, 10) if is_roomy else (0.7, 5)
    for c, centre in enumerate(centres):
        zone = centre + np.array([-1, 1]) * geometry.epsilon
        ax.plot(zone, [c - 0.36] * 2, color=style.colour(c), lw=thickness, solid_capstyle="butt")
        if abs(centre) <= reach:
            _mark_vertex(ax, (centre, c - 0.36), c, size)
        elif is_roomy:
            side = "right" if centre > 0 else "left"
            text = f"vertex at {centre:.2g} →" if centre > 0 else f"← vertex at {centre:.2g}"
            ax.text(
                0.98 * reach * np.sign(centre),
                c - 0.4,
                text,
                ha=side,
                va="top",
                size=style.LABEL_POINTS,
            )
    style.name_ticks(ax.yaxis, labels)
    ax.set(xlim=(-reach, reach), ylim=(-0.6, k - 0.4), aspect="auto")
    ax.set(xlabel="vertex coordinate\nbars: dead zones; shade: predicted class")
    ax.locator_params("x", nbins=5)
    return np.column_stack([z[:, 0], codes + np.random.default_rng(0).uniform(-0.25, 0.25, len(z))])


def _draw_plane(ax: Axes, z: Floats, geometry: Geometry, classify: Classifier) -> Floats:
    """The view follows the cases, so a vertex may lie outside it, along its ray."""
    middle = (z.max(axis=0) + z.min(axis=0)) / 2
    reach = 0.56 * max(np.ptp(z, axis=0).max(), 1e-3)
    (left, bottom), (right, top) = middle - reach, middle + reach
    across, up = np.meshgrid(np.linspace(left, right, 500), np.linspace(bottom, top, 500))
    regions = classify(np.column_stack([across.ravel(), up.ravel()])).reshape(across.shape)
    _shade(ax, regions, len(geometry.vertices), (left, right, bottom, top))
    for c, vertex in enumerate(geometry.vertices):
        ax.add_patch(Circle(vertex, geometry.epsilon, fill=False, ec=style.colour(c), ls="--"))
        ax.plot([0, vertex[0]], [0, vertex[1]], color=style.colour(c), linewidth=0.6, alpha=0.6)
        _mark_vertex(ax, vertex, c)
    ax.set(xlim=(left, right), ylim=(bottom, top), ylabel="axis 2")
    ax.set_xlabel("axis 1\ndashed: dead zones; shade: predicted class")
    ax.locator_params(nbins=5)
    return z


def _draw_projection(ax: Axes, z: Floats, is_wrong: Bools, plane: Plane) -> Floats:
    """Dead zones and regions would mislead in a projection, so they are left out."""
    places, (across, up) = z @ plane.directions, plane.names
    if is_wrong.any() and len(z) <= 2000:
        ax.plot(*places[is_wrong].T, "o", ms=8, mfc="none", mec=style.INK, mew=0.6)
        across += "\nrings: misclassified"
    ax.set_aspect("equal", adjustable="datalim")
    ax.set(xlabel=across, ylabel=up)
    ax.locator_params(nbins=5)
    return places
