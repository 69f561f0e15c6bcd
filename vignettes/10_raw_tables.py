# %% [markdown]
# # From the instrument's table
#
# *I have a file of read counts, or of protein intensities with holes. What do I do first?*
#
# Give vdastat the raw values, and say what they are with `preprocess=`. The log is then part of the
# model: cross-validation repeats it, and a saved or exported model takes raw values too.
#
# All the data here is **simulated**. This first cell only writes the files that a lab would have.

# %%
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot

from vdastat import cross_validate, vda

folder, random = Path(tempfile.mkdtemp()), np.random.default_rng(0)

samples = pd.Index([f"S{i:03}" for i in range(120)], name="sample")
is_case = np.arange(120) % 2 == 1
means = random.lognormal(4, 1.8, (1500, 1)) * random.lognormal(0, 0.6, 120)  # The depths differ.
means[:12, is_case] *= 2.2
reads = random.poisson(means * random.gamma(2, 1 / 2, means.shape))
genes = pd.Index([f"gene{j}" for j in range(1500)], name="gene")
pd.DataFrame(reads, genes, samples).to_csv(folder / "counts.tsv", sep="\t")
diagnosis = np.where(is_case, "disease", "control")
sheet = pd.DataFrame({"diagnosis": diagnosis, "age": random.integers(35, 80, 120)}, samples)
sheet.sample(frac=1, random_state=0).to_csv(folder / "samples.csv")

logs = random.normal(20, 2, 300) + random.normal(0, 1, (120, 300))
logs[:, :4] = random.normal(16, 1, (120, 4)) + 2 * is_case[:, None]
found = pd.DataFrame(np.where(logs > 17, 2**logs, np.nan), samples).add_prefix("protein")
found.assign(diagnosis=diagnosis).to_csv(folder / "proteins.csv")

# %% [markdown]
# ## Counts and a sample sheet
#
# A count matrix has its genes in rows, and vdastat wants a row for each sample, so transpose it.
# Join the sample sheet by name, since its rows may be in another order.

# %%
counts = pd.read_csv(folder / "counts.tsv", sep="\t", index_col="gene").T
sheet = pd.read_csv(folder / "samples.csv", index_col="sample")
data = sheet.join(counts, validate="one_to_one")
print(data.iloc[:3, :6])

# %% [markdown]
# If you forget `preprocess`, you get a warning.

# %%
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    vda("diagnosis ~ . - age", data, n_terms=8)
print(caught[0].message)

# %% [markdown]
# `preprocess="counts"` scales each sample to the same total, and takes logs. It does so to every
# numeric column that is penalised. Age is no count, so we leave it unpenalised, which also keeps it
# in the model.

# %%
recipe = {"n_terms": 8, "preprocess": "counts", "penalty_factor": {"age": 0}}
fit = vda("diagnosis ~ .", data, **recipe)
print(fit.summary())
print(cross_validate("diagnosis ~ .", data, **recipe))

# %% [markdown]
# ## What a new sample needs
#
# The line "To predict" says it: the panel's counts, and the sample's total. Give `predict` all the
# genes, or give it the total in a column named `total_counts`. The exported workbook has one cell
# for the total.

# %%
new = data.head(3)
short = new[fit.selected].assign(total_counts=counts.sum(axis=1))
print(fit.predict_proba(new).round(3))
print(fit.predict_proba(short).round(3))
fit.export(folder / "panel.xlsx")

# %% [markdown]
# A targeted assay has no such total. With `normalize="ratio"`, the panel compares its genes with
# each other and needs nothing else. A sample read ten times as deeply gets the same answer.

# %%
ratios = vda("diagnosis ~ . - age", data, n_terms=8, preprocess="counts", normalize="ratio")
own = new[ratios.selected]
print(pd.concat([ratios.predict_proba(own), ratios.predict_proba(10 * own)]).round(3))

# %% [markdown]
# ## Proteins with holes
#
# A mass spectrometer leaves a hole where a protein was too scarce to detect. The hole is then
# information: it means low. Here four proteins are mostly undetected in the controls.

# %%
proteins = pd.read_csv(folder / "proteins.csv", index_col="sample")
print(proteins.iloc[:4, :5].round())

# %% [markdown]
# `preprocess="intensities"` takes logs, and gives each hole a low value. No row is dropped.
# `"auto"` finds that by itself, and the summary says so. The heat map shows the holes in grey.

# %%
panel = vda("diagnosis ~ .", proteins, n_terms=4, preprocess="auto")
print(panel.summary())
panel.plot_heatmap()
pyplot.show()

# %% [markdown]
# Filling the holes with each protein's mean would hide just what tells the classes apart.

# %%
logged = proteins.assign(**np.log2(proteins.drop(columns="diagnosis")))
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    imputed = cross_validate("diagnosis ~ .", logged, n_terms=4, missing="impute")
print(caught[0].message)
print("Holes as means:", imputed)
print("Holes as low:  ", cross_validate("diagnosis ~ .", proteins, n_terms=4, preprocess="auto"))
