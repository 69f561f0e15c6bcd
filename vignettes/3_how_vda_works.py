# %% [markdown]
# # How VDA works
#
# *What does the method do, and which penalty should I use?*
#
# ## Classes are vertices
#
# VDA puts the k classes at the corners of a regular simplex: two ends of a line, a triangle, a
# tetrahedron. A linear map sends each case into that space, and the nearest vertex is its class.

# %%
import pandas as pd
from matplotlib import pyplot

from vdastat import Penalty, cross_validate, datasets, vda

wine = datasets.load("wine")
vda("cultivar ~ .", wine, Penalty(euclidean=0.02)).plot_vertices()
pyplot.show()

# %% [markdown]
# The plot shows the middle of the triangle; the vertices lie beyond its edges. Each dashed arc is
# part of a circle around a vertex, the *dead zone*. A case costs nothing inside its own circle.
# Outside, it costs its distance from the circle. That is why the cases stop at the rims: going
# further in gains nothing, and the penalty charges for it.
#
# ## Dead zones prevent masking
#
# In the paper's toy example, three classes lie along one predictor, so the fitted points lie on a
# line. If that line has to come close to the outer vertices, it misses the middle class, which is
# then *masked*. Large dead zones let one line touch all three.

# %%
toy = datasets.simulate("toy")
figure, axes = pyplot.subplots(1, 2, figsize=(11, 4.6), layout="constrained")
for ax, epsilon in zip(axes, (0.3, 0.866), strict=True):
    fit = vda("y ~ x1", toy, Penalty(), epsilon=epsilon)
    fit.plot_vertices(ax=ax).set_title(f"epsilon {epsilon}: error {fit.assess(toy).error:.0%}")
pyplot.show()

# %% [markdown]
# With a named penalty, `epsilon` is the largest at which the zones do not overlap, as on the right.
# The default model has smaller zones with soft rims, so that every case has a say.
#
# ## With many classes, masking returns
#
# Here eight classes lie on a circle, and two predictors cannot reach seven dimensions. The
# *calibrated* rule keeps the same coordinates, but draws the boundaries from where each class
# really lands. The best possible error is 25%.

# %%
train = datasets.simulate(1, k=8, d=3)
test = datasets.simulate(1, k=8, d=3, n=5000, random_state=1)
for decision in ("vertex", "calibrated"):
    print(f"{decision}: {vda('y ~ .', train, decision=decision).assess(test).error:.1%}")

# %% [markdown]
# By default, cross-validation picks the rule, and the summary names it.
#
# ## Which penalty when
#
# | `penalty=` | What it does | Use it when |
# |---|---|---|
# | `"auto"` | Euclidean with ridge: a group elastic net | You want accuracy and a list of terms |
# | `"ensemble"` | Stacks the default's paths and ridge | You want the lowest error, and need no
# short list | | `"euclidean"` | The group lasso: a term is in or out for all classes | You want a
# shorter list | | `"lasso+euclidean"` | Also sets some of a term's coefficients to 0 | You follow
# the paper | | `"lasso"` | Sets single coefficients to 0; depends on the classes' order | Rarely |
# | `"ridge"` | Shrinks, but keeps every term | There are few predictors, all relevant |
#
# In example 2, two of 160 predictors matter, and selecting them is everything.

# %%
train, test = datasets.simulate(2), datasets.simulate(2, n=5000, random_state=1)
rows = {}
for penalty in ("auto", "ensemble", "euclidean", "lasso+euclidean", "lasso", "ridge"):
    fit = vda("y ~ .", train, penalty)
    rows[penalty] = {"test error": fit.assess(test).error, "terms": len(fit.selected)}
print(pd.DataFrame.from_dict(rows, orient="index").round(3))

# %% [markdown]
# For a list of a given length, use `n_terms=`, as in the next vignette.
#
# ## Curved boundaries
#
# Some classes cannot be parted by straight lines, as with these types of glass. A kernel compares
# each case with the training cases instead. It has no equation, and selects no terms.

# %%
glass = datasets.load("glass")
for kernel in (None, "rbf"):
    print(f"kernel={kernel}:", cross_validate("type ~ .", glass, kernel=kernel, cv=3))

# %% [markdown]
# ## Ordered classes
#
# Grades and stages can sit on a line instead, with one coefficient for each column. The classes
# must be numbers, or a Categorical in their order. Here the dead zones are meant to overlap.

# %%
print(cross_validate("y ~ x1", toy, vertices="ordered", cv=5))
vda("y ~ x1", toy, vertices="ordered").plot_vertices()
pyplot.show()
