# %% [markdown]
# # Formulas
#
# *How do I use factors, splines and interactions, and say what each variable does?*
#
# We build a clinical model, from its formula to a results section. The patients are **simulated**.
# Their risk is U-shaped in age and higher at stage III, and bilirubin matters only in men.

# %%
import numpy as np
import pandas as pd
from matplotlib import pyplot

from vdastat import cross_validate, datasets, vda

random, n = np.random.default_rng(0), 900
patients = pd.DataFrame(
    {
        "age": random.uniform(30, 80, n).round(),
        "sex": random.choice(["female", "male"], n),
        "bili": random.lognormal(0, 0.7, n).round(2),
        "stage": random.choice(["I", "II", "III"], n),
    }
)
log_odds = ((patients["age"] - 50) / 18) ** 2 + 1.2 * (patients["stage"] == "III") - 2.3
log_odds += 1.5 * (patients["sex"] == "male") * np.log(patients["bili"])
patients["dead"] = random.logistic(size=n) < log_odds
train, test = patients[:600], patients[600:]

# %% [markdown]
# ## The formula
#
# Text columns become factors, and `ns` is R's natural spline. `a * b` is both terms and their
# interaction, which enters only with them. A factor or a spline is kept or dropped as a whole, and
# the summary speaks by variable. With 500 rows or more, the default follows one path and not three.

# %%
formula = "dead ~ ns(age, df=3) + sex * log(bili) + stage"
fit = vda(formula, train)
print(fit.summary())

# %% [markdown]
# ## What each variable does
#
# An effect compares two sets of predictions. For age, every patient is first given the lower
# quartile, and then the upper one. The bootstrap repeats the whole fit; use 200 for a paper.

# %%
print(fit.effects(bootstrap=40).round(2).to_string())

# %% [markdown]
# One odds ratio cannot describe a curve or an interaction, so draw them.

# %%
fit.plot_effects(by="sex")
pyplot.show()

# %% [markdown]
# A nomogram adds up points for each variable, so it needs a model with no interaction. Age has two
# rulers, since its curve turns.

# %%
fit.update(". ~ . - sex:log(bili)").plot_nomogram()
pyplot.show()

# %% [markdown]
# ## How well it predicts, and for whom
#
# A results section needs an honest AUC, from nested cross-validation or from test patients. `by=`
# shows whether the model serves each subgroup. It ranks the men better, as bilirubin tells it
# nothing of the women. `fit.report(path, test, by="sex")` puts all this on one page.

# %%
print(f"Nested AUC: {cross_validate(formula, train, cv=5).auc:.2f}")
print(fit.assess(test, by="sex").subgroups[["cases", "auc", "auc_low", "auc_high"]].round(2))

# %% [markdown]
# ## Covariates that must stay, and terms that go together
#
# A penalty factor of 0 keeps a term in every model, as you might with age or batch; its `entry`
# is 0. A group enters or stays out as one, as you might want of a pathway. Groups may overlap, and
# `vdastat.read_gmt(path)` reads published gene sets in this form.
#
# From here on we use real data: X-ray images of lymph systems, described mostly in words.

# %%
lymph = datasets.load("lymphography")
common = lymph[lymph["diagnosis"].isin(["metastases", "malign_lymph"])]
adjusted = vda(
    "diagnosis ~ .",
    common,
    penalty_factor={"by_pass": 0},
    groups={
        "nodes": ["lym_nodes_enlar", "no_of_nodes_in", "changes_in_node"],
        "changes": ["changes_in_node", "changes_in_lym", "changes_in_stru"],
    },
    choose="1se",
)
print(adjusted.selection_table()[["size", "entry", "group"]].round(3))
print(adjusted.group_table().round(3).to_string())

# %% [markdown]
# ## Missing values
#
# We blank a few values in every column. By default, incomplete rows are dropped, with a warning
# that names the costliest columns.

# %%
blank = np.random.default_rng(0).random(common.shape) < 0.02
holed = common.mask(blank).assign(diagnosis=common["diagnosis"])
dropped = vda("diagnosis ~ .", holed)

# %% [markdown]
# `missing="impute"` keeps them. It fills in means, learned afresh inside each training fold, and
# does the same when predicting. Without it, a row that lacks a needed value gets no prediction.

# %%
imputed = vda("diagnosis ~ .", holed, missing="impute")
for name, model in (("drop", dropped), ("impute", imputed)):
    print(f"{name}: {model.nobs} rows fitted, {model.predict(holed).count()} predicted")
