"""Figures 1 to 4."""

import numpy as np
import scipy.optimize
from data_sets import read_frame
from matplotlib import pyplot

from vdastat import Penalty, datasets, vda
from vdastat.plots.style import colour, marker
from vdastat.solver.geometry import Geometry, regular_simplex, touching_radius

VERTICES = regular_simplex(3)
EPSILON = touching_radius(VERTICES)


def toy_distances():
    data = datasets.simulate("toy")
    x, codes = np.column_stack([np.ones(len(data)), data["x1"]]), data["y"].to_numpy() - 1
    panels = {}
    for name, targets in (("indicators", np.eye(3)), ("vertices", VERTICES)):
        panels[f"Least squares on {name}"] = x @ np.linalg.lstsq(x, targets[codes])[0], targets
    for epsilon in (0.6, EPSILON):
        fitted = vda("y ~ x1", data, Penalty(), epsilon=epsilon).transform(data).to_numpy()
        panels[f"VDA, epsilon {epsilon:.3g}"] = fitted, VERTICES
    figure, axes = pyplot.subplots(2, 2, figsize=(9, 7), layout="constrained")
    for ax, (title, (fitted, targets)) in zip(axes.flat, panels.items(), strict=True):
        distances = np.linalg.norm(fitted[:, None] - targets, axis=2)
        for c in range(3):
            look = {"color": colour(c), "marker": marker(c), "label": f"to class {c + 1}"}
            ax.scatter(data["x1"], distances[:, c], 8, **look)
        error = np.mean(distances.argmin(axis=1) != codes)
        ax.set(title=f"{title}: error {error:.1%}", xlabel="x", ylabel="distance")
    axes[0, 0].legend()
    return figure


def risk_contours():
    loss = Geometry(VERTICES, EPSILON, 0.0).loss
    grid = np.stack(np.meshgrid(*[np.linspace(-1.2, 1.2, 300)] * 2), axis=2)
    tilted = 1 / 3 + 0.025 * np.array([1, -0.25, -0.75])
    cases = [np.full(3, 1 / 3), np.array([0.37, 0.37, 0.26]), np.array([0.6, 0.3, 0.1]), tilted]
    figure, axes = pyplot.subplots(2, 2, figsize=(8, 8), layout="constrained")
    for ax, shares in zip(axes.flat, cases, strict=True):

        def risk(z, shares=shares):
            return loss(np.linalg.norm(z[..., None, :] - VERTICES, axis=-1)) @ shares

        ax.contour(grid[..., 0], grid[..., 1], risk(grid), 20, cmap="cividis", linewidths=0.7)
        start = grid.reshape(-1, 2)[risk(grid).argmin()]
        best = scipy.optimize.minimize(risk, start, method="Nelder-Mead", tol=1e-10).x
        ax.plot(*best, "k*", markersize=12)
        for c, vertex in enumerate(VERTICES):
            ax.add_patch(pyplot.Circle(vertex, EPSILON, fill=False, ec=colour(c), ls="--", lw=1.5))
            ax.plot(*vertex, marker(c), color=colour(c))
            ax.annotate(str(c + 1), vertex, (6, 4), textcoords="offset points", color=colour(c))
        title = f"p = ({', '.join(f'{share:.3f}' for share in shares)})"
        ax.set(xlim=(-1.2, 1.2), ylim=(-1.2, 1.2), aspect="equal", title=title)
    figure.suptitle("Expected loss, with its minimum starred")
    return figure


def _stability(formula, data, ax=None):
    grid = Penalty(lasso=np.geomspace(0.02, 0.6, 40), euclidean=0.1)
    fit = vda(formula, data, grid, cv=False)
    return fit.stability(penalty=grid, sampling="independent", cutoff=0.75).plot(ax)


def stability_simulated():
    return _stability("y ~ .", datasets.simulate(2, p=160))


def stability_cancers():
    figure, axes = pyplot.subplots(2, 2, figsize=(10.5, 8.5), layout="constrained")
    for row, name in zip(axes, ("leukemia", "srbct"), strict=True):
        _stability("label ~ .", read_frame(name), row)
        row[0].set_title(f"Stability paths: {name}")
    return figure


DRAW = {1: toy_distances, 2: risk_contours, 3: stability_simulated, 4: stability_cancers}
