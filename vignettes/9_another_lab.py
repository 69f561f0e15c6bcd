# %% [markdown]
# # Another lab
#
# *How do I make a signature from several studies, and use it in a new one?*
#
# The data here is **simulated**, so that we know the truth. Eighteen of 300 genes mark three
# subtypes. Each lab shifts every gene by its own amount, each sample has its own amount of RNA, and
# the labs see different mixes of patients. Gene `g299` is a trap: it marks a subtype in one lab
# alone.

# %%
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot

import vdastat
from vdastat import cross_validate, vda

random = np.random.default_rng(1)
genes = [f"g{j}" for j in range(300)]
levels = random.normal(8, 2, 300)
effects = 1.6 * (np.arange(300) // 6 == np.arange(3)[:, None])
shifts = {lab: random.normal(0, 1.2, 300) for lab in ["north", "south", "east", "new", "west"]}


def measure(lab, sizes):
    codes = np.repeat([0, 1, 2], sizes)
    amount = random.normal(0, 1, (len(codes), 1))
    x = levels + effects[codes] + shifts[lab] + amount + random.normal(size=(len(codes), 300))
    x[:, 299] += 6 * (codes == 0) * (lab == "north")
    return pd.DataFrame(x, columns=genes).assign(subtype=np.array(list("ABC"))[codes], study=lab)


mixes = {"north": [40, 10, 10], "south": [10, 30, 20], "east": [20, 20, 20], "west": [10, 15, 35]}
pooled = pd.concat([measure(lab, sizes) for lab, sizes in mixes.items()], ignore_index=True)

# %% [markdown]
# ## Learn from all the studies
#
# `study=` picks genes whose effects hold in each study. `normalize=` works on each row alone, so a
# call never depends on other patients. The summary gives each study's error three ways: `within`
# from folds that mix the studies, left out altogether, and left out but adapted to. `within` is
# weighted as if every study had the same mix of subtypes.

# %%
fit = vda("subtype ~ .", pooled, n_terms=10, study="study", normalize="auto")
print(fit.summary())
fit.plot_studies()
pyplot.show()

# %% [markdown]
# A good gene is highest in the same class in every study. The trap, `g299`, was not selected.
#
# ## The figure to report
#
# The same studies chose that model. `cross_validate` repeats everything without each study.

# %%
nested = cross_validate(
    "subtype ~ .", pooled, n_terms=10, study="study", normalize="auto", cv=3, inner_cv=3
)
print(nested)
print(nested.studies.round(3))

# %% [markdown]
# The labs' errors differ so much that the interval for a new one says nothing: without adapting,
# anything could happen there. The column `adapted` is far lower, and steady.
#
# ## A new lab
#
# Its first 50 patients have no labels, and 80% of them are of subtype B. Centring each gene, as
# ComBat does, would take that excess for a batch effect. `predict` notices that the lab has moved.

# %%
cohort = measure("new", [5, 40, 5]).drop(columns="subtype")
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    fit.predict(cohort)
print(caught[0].message)

# %%
local = fit.adapt(cohort)
print(local.summary())

# %% [markdown]
# A cohort can differ from the training rows because its lab measures differently, or because it has
# another mix of subtypes. The line "Reliability" says whether `adapt` could tell which. If it could
# not, label a few rows: `fit.adapt(cohort, {0: "A", 7: "B", 49: "C"})`. The guide "Several
# studies, and a new lab" says when not to trust `adapt`.
#
# The adapted model is frozen. It saves, and calls later patients one at a time.

# %%
later = measure("new", [100, 100, 100])
with tempfile.TemporaryDirectory() as folder:
    local.save(Path(folder) / "local.vda")
    local = vdastat.load(Path(folder) / "local.vda")
print(local.predict_proba(later.iloc[[0]]).round(3))

with warnings.catch_warnings():
    warnings.simplefilter("ignore", vdastat.VDAWarning)  # the one above
    print(f"Error as it is: {fit.assess(later).error:.1%}")
print(f"Error adapted:  {local.assess(later).error:.1%}")

# %% [markdown]
# ## A panel for qPCR
#
# Z-scores and ranks need all the genes. With `normalize="ratio"` the slopes sum to zero, so the
# panel needs only its own genes and no reference gene. On a log scale, the amount of RNA
# cancels exactly.

# %%
assay = vda("subtype ~ .", pooled, n_terms=10, study="study", normalize="ratio")
print(assay.equation())
patient = later.loc[[0], assay.selected]
print(pd.concat([assay.predict_proba(patient), assay.predict_proba(patient + 3)]).round(6))
