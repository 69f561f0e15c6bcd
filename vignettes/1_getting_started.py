# %% [markdown]
# # Getting started
#
# *How do I fit a classifier, read it, use it and keep it?*
#
# The wine data has 13 chemical measurements on 178 wines from three cultivars. We set a quarter
# of the rows aside, to judge the model on wines that it has not seen.

# %%
import tempfile
from pathlib import Path

from matplotlib import pyplot

import vdastat
from vdastat import datasets, vda

wine = datasets.load("wine")
test = wine.sample(frac=0.25, random_state=1)
train = wine.drop(test.index)

# %% [markdown]
# ## Fit
#
# The formula names the class, then the predictors; `.` means every other column. One call
# standardises them, fits many penalties, cross-validates, and keeps the best model. The first
# such fit after installing also compiles the solver, which can take up to a minute.

# %%
fit = vda("cultivar ~ .", train)
print(fit.summary())

# %% [markdown]
# - **Selected** counts the terms in the model. The others have coefficients of exactly zero.
# - **CV error** comes from the folds that also chose the penalty, so it tends to be too low.
# - **The equation** gives each class a score from the raw values, and the highest score wins. Its
#   rows are in order of importance. They are per unit, so proline's small numbers matter most.
# - **Each penalty** is one path. "6 ridge" adds a ridge 6 times as strong as the group lasso.
# - **Convergence** is a proof: no coefficients can lower the objective by more than this fraction.
#
# For a manuscript, the summary has `to_latex()`, `to_markdown()` and `to_html()`.
#
# ## Look

# %%
figure = fit.plot()
pyplot.show()

# %% [markdown]
# The top panels run from a strong penalty on the left to a weak one on the right: terms enter,
# and the held-out score falls. Below, each wine is plotted by its discriminant scores, and the
# heat map shows the coefficients. `figure.savefig("wine.pdf")` writes the page to a file.
#
# ## Predict
#
# You get one row out for each row in, with the same index.

# %%
print(fit.predict_proba(test).round(3).assign(predicted=fit.predict(test)).head())

# %% [markdown]
# `assess` compares predictions with the true classes. With so few test rows, quote the interval.

# %%
print(fit.assess(test))

# %% [markdown]
# ## Choose a smaller model
#
# For a model of a given size, ask for a *panel* with `n_terms`. `decision="linear"` makes sure of
# an equation, here as log odds against the first cultivar. As in glmnet, `fit.at("1se")` is another
# way to a smaller model.

# %%
panel = vda("cultivar ~ .", train, n_terms=3, decision="linear")
print(panel.equation(reference="cultivar1"))

# %% [markdown]
# ## Save
#
# The file holds the model and its path, but not the training rows.

# %%
with tempfile.TemporaryDirectory() as folder:
    fit.save(Path(folder) / "wine.vda")
    loaded = vdastat.load(Path(folder) / "wine.vda")
print("Same predictions:", loaded.predict(test).equals(fit.predict(test)))
