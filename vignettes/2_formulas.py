# %% [markdown]
# # Formulas
#
# *How do I use factors, interactions, splines, covariates and incomplete rows?*
#
# The lymphography data describes X-ray images of 148 patients' lymph systems, mostly in words.

# %%
import numpy as np

from vdastat import datasets, vda

lymph = datasets.load("lymphography")
print(lymph["diagnosis"].value_counts())

# %% [markdown]
# ## Factors
#
# Text columns become factors, and a factor is selected or dropped as a whole. Expect a warning
# here: two patients cannot teach a class, or test it.

# %%
fit = vda("diagnosis ~ .", lymph)
print(fit.selection_table().head(6).round(3).to_string())

# %% [markdown]
# `effect` is a term's size on the standardised scale, `entry` its order along the path, and
# `frequency` the share of folds that selected it too. For a factor, `toward` and `away` describe
# its most influential level, named in `column`.
#
# Every level has its own coefficients, so none is the reference and their order does not matter.

# %%
print(fit.coef().filter(like="changes_in_node", axis=0).round(3))

# %% [markdown]
# ## Interactions and splines
#
# From here on we keep the two large classes. `a * b` is both terms and their interaction, `bs`
# and `poly` bend a numeric column, and `C` makes numbers a factor. NumPy and your own functions
# work too, as do R's `factor`, `relevel`, `ns`, `ifelse` and `%in%`. `. - name` leaves a column
# out, and backticks quote a name such as `` `HLA-DRB1` ``.

# %%
common = lymph[lymph["diagnosis"].isin(["metastases", "malign_lymph"])]
formula = (
    "diagnosis ~ block_of_affere * early_uptake_in + changes_in_node + special_forms"
    " + bs(no_of_nodes_in, df=4) + C(lym_nodes_enlar)"
)
print(vda(formula, common).selection_table()[["effect", "entry", "frequency"]].round(3))

# %% [markdown]
# An interaction is judged by what it adds to its main effects, and enters only with them.
#
# ## Covariates that must stay, and terms that go together
#
# A penalty factor of 0 keeps a term in every model, as you might with age or batch; its `entry`
# is 0. A group enters or stays out as one, as you might want of a pathway. Groups may overlap, and
# `vdastat.read_gmt(path)` reads published gene sets in this form.

# %%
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
print(adjusted.selection_table()[["effect", "entry", "group"]].round(3))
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
