# %% [markdown]
# # Single cells
#
# *Which genes mark my cell types, and how do I carry the labels to new cells?*
#
# This needs the `anndata` extra, and scanpy for its data: 700 blood cells and 765 genes, from
# 10x Genomics' 68,000 PBMCs (Zheng et al. 2017), with that study's labels. scanpy ships the sample
# under its 3-clause BSD licence and states no separate terms; check 10x Genomics' own before you
# pass the data on.
#
# The cells are all from one donor. The end of a barcode tells which of eight batches it was in, so
# batches stand in for donors here. We set two aside as new cells.

# %%
import pandas as pd
import scanpy
from matplotlib import pyplot

from vdastat import cross_validate, vda

cells = scanpy.datasets.pbmc68k_reduced()
cells.obs["cell_type"] = cells.obs["bulk_labels"]
cells.obs["donor"] = cells.obs_names.str[-1]
is_new = cells.obs["donor"].isin(["7", "8"])
known, new = cells[~is_new], cells[is_new].copy()

# %% [markdown]
# ## A panel
#
# `.` stands for the genes, and other names come from `obs`. As in scanpy, `raw` is read if there
# is one, and `layer=` picks another matrix, in fitting or in `predict`. Use log-normalised counts.
#
# Cells of one donor resemble each other, so `cv_groups` keeps each donor within one fold.

# %%
panel = vda("cell_type ~ .", known, n_terms=20, cv_groups="donor")
print(panel.summary(top=8))

# %% [markdown]
# The kinds of T cell are taken for each other, and monocytes for dendritic cells. If rare kinds
# matter as much as common ones, add `class_weight="balanced"`. For an error to report:

# %%
print(cross_validate("cell_type ~ .", known, n_terms=20, cv_groups="donor"))

# %% [markdown]
# ## Markers
#
# With many zeros, the table also gives the share of cells that express the gene.

# %%
print(panel.markers().groupby("class", observed=True).head(2).round(2).to_string())
panel.plot_heatmap()
pyplot.show()

# %% [markdown]
# ## Carry the labels to new cells
#
# Genes are matched by name, and results are indexed by `obs_names`. For a file too large to load,
# pass `scanpy.read_h5ad(path, backed="r")`. A prediction set lists the types that cannot be ruled
# out; those with several show where the labels blur.

# %%
new.obs["predicted"] = panel.predict(new)
print(f"Agreement with the study's labels: {1 - panel.assess(new).error:.0%}")
sets = panel.predict_set(new, level=0.9)
print(sets.apply(lambda row: " or ".join(row.index[row]), axis=1).value_counts().head(8))

# %% [markdown]
# ## Cells of an unknown type
#
# A classifier gives every cell one of the labels that it knows. Here we train without B cells.
# `typicality` is below 0.05 for about 5% of the cells of known types, and for more of the others.
# It sees only the selected genes, so use the default model, which keeps more of them than a panel.

# %%
without_b = vda("cell_type ~ .", known[known.obs["cell_type"] != "CD19+ B"], cv_groups="donor")
is_b = (new.obs["cell_type"] == "CD19+ B").rename("B cell")
print(pd.crosstab(is_b, (without_b.typicality(new) < 0.05).rename("flagged")))
