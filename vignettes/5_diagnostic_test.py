# %% [markdown]
# # A diagnostic test
#
# *Do the genes add anything to age and stage, and how do I publish the test?*
#
# We start as most studies do: with an expression matrix that has genes in rows, and a separate
# table of patients. Both are **simulated**. Relapse depends on age, stage and eight of 500 genes.

# %%
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot

from vdastat import compare, cross_validate, vda

random, n = np.random.default_rng(0), 160
relapsed, ids = random.random(n) < 0.4, [f"P{i:03}" for i in range(n)]
values = random.normal(8, 1, (500, n)) + 0.9 * np.outer(np.arange(500) < 8, relapsed)
expression = pd.DataFrame(values, [f"G{j}" for j in range(500)], ids)
patients = pd.DataFrame(
    {
        "outcome": np.where(relapsed, "relapse", "free"),
        "age": random.normal(58 + 6 * relapsed, 10).round(),
        "stage": np.array(["I", "II", "III"])[random.binomial(2, 0.35 + 0.25 * relapsed)],
    },
    ids,
).sample(frac=1, random_state=0)  # in another order than the matrix

# %% [markdown]
# ## Join
#
# vdastat wants a row for each patient. Join by name, and never by position.

# %%
study = patients.join(expression.T, how="inner", validate="one_to_one")
print(study.iloc[:3, :6].round(2))

# %% [markdown]
# ## Adjust
#
# A `penalty_factor` of 0 keeps age and stage in the model, so genes are chosen for what they add.
# The genes are shrunken, so the odds ratios of age and stage are only partly adjusted for them.

# %%
recipe = {"n_terms": 5, "penalty_factor": {"age": 0, "stage": 0}}
fit = vda("outcome ~ .", study, **recipe)
print(fit.summary())

# %% [markdown]
# ## Compare
#
# The summary's error can be optimistic, as its folds also chose the model. `cross_validate`
# repeats every choice inside each fold, and `compare` pairs its results patient by patient. A model
# of covariates alone needs no selection, so it gets a ridge.
# `outcome ~ 1` would be the baseline with no terms at all.

# %%
clinical = cross_validate("outcome ~ age + stage", study, "ridge", inner_cv=3)
nested = cross_validate("outcome ~ .", study, inner_cv=3, positive="relapse", **recipe)
comparison = compare(clinical=clinical, genes=nested)
print(comparison)
comparison.plot()
pyplot.show()

# %% [markdown]
# The Brier score is summed over both classes, so it is twice the usual one, and a coin would score
# 0.5. A calibration slope near 1, with an intercept near 0, means that the probabilities can be
# taken at their word.

# %%
print(nested.summary())
figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4.6), layout="constrained")
clinical.plot_roc(left, label="age and stage")
nested.plot_roc(left, label="with genes")
clinical.plot_calibration(right, label="age and stage")
nested.plot_calibration(right, label="with genes")
pyplot.show()

# %% [markdown]
# `update` repeats a call with changes, as in R. These counts include the covariates. Errors
# this close are within noise of each other.

# %%
for other in (fit.update(". ~ . - stage"), fit.update(n_terms=8)):
    print(f"{other.formula}: {len(other.selected)} terms, CV error {other.cv_error:.1%}")

# %% [markdown]
# ## Is it worth acting on?
#
# A decision curve shows the net benefit of treating everyone above a threshold. The threshold says
# how you weigh the two mistakes: at 10%, one missed relapse is as bad as nine needless treatments.
# Suppose that 15% relapse in the clinic, and not 36% as in this study. `prior=` allows for that.

# %%
prior = {"relapse": 0.15}
in_clinic = cross_validate(
    "outcome ~ .", study, inner_cv=3, positive="relapse", prior=prior, **recipe
)
print(in_clinic.net_benefit([0.05, 0.1, 0.2]).round(3))
in_clinic.plot_decision_curve(thresholds=np.arange(1, 60) / 100)
pyplot.show()

# %% [markdown]
# ## Set the cut-off
#
# By default a relapse is called above a probability of one half. A screening test needs a set
# sensitivity instead. `with_rule` finds the cut-off on held-out rows, and makes it part of the
# model.

# %%
screen = fit.with_rule(sensitivity=0.9, positive="relapse", prior=prior)
print(screen.summary())

# %% [markdown]
# A test may also decline to answer. This one makes no call unless it is 80% sure. Its error is then
# among the rest, so always report the share with no call beside it. On simulated new patients the
# error is tiny, but most of those who relapse get no call.

# %%
new = study.sample(400, replace=True, random_state=0, ignore_index=True)
is_relapse = (new["outcome"] == "relapse").to_numpy()
new[expression.index] = random.normal(8, 1, (400, 500)) + 0.9 * np.outer(
    is_relapse, np.arange(500) < 8
)
print(f"Sensitivity of the screen: {screen.assess(new).sensitivity:.0%}")
cautious = fit.with_rule(min_probability=0.8).assess(new)
print(f"No call: {cautious.no_call:.0%}. Error among the rest: {cautious.error:.0%}")
print(cautious.outcomes[["right", "wrong", "no_call"]])

# %% [markdown]
# ## Report and export
#
# The report is one HTML page that can serve as a supplement. With test rows, pass them as `data=`.
# `export` writes a scorer for a colleague who has only R, Python or a spreadsheet. It makes the
# same calls as `screen`.

# %%
with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    fit.report(folder / "supplement.html", nested=nested, comparison=comparison)
    for suffix in ("R", "py", "xlsx"):
        screen.export(folder / f"relapse.{suffix}")
    print(*sorted(file.name for file in folder.iterdir()))

# %% [markdown]
# ## Is it real, and would more patients help?
#
# `permutation_test` repeats the whole fit on shuffled outcomes. Use its default of 199 shuffles for
# a paper. `learning_curve` repeats it on ever more patients. While a measure still improves at the
# right, a larger study would give a better test.

# %%
print(fit.permutation_test(n_permutations=39))
curve = fit.learning_curve()
print(curve)
curve.plot()
pyplot.show()
