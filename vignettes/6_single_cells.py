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
import warnings

import pandas as pd
import scanpy
from matplotlib import pyplot

from vdastat import Penalty, VDAWarning, cross_validate, vda

cells = scanpy.datasets.pbmc68k_reduced()
cells.obs["cell_type"] = cells.obs["bulk_labels"]
cells.obs["donor"] = cells.obs_names.str[-1]
is_new = cells.obs["donor"].isin(["7", "8"])
known, new = cells[~is_new], cells[is_new].copy()

# %% [markdown]
# ## A panel
#
# `.` stands for the genes, and other names come from `obs`. As in scanpy, `raw` is read if there
# is one, and `layer=` picks another matrix, in fitting or in `predict`. These values are
# already logged; for raw counts, add `preprocess="counts"`.
#
# Cells of one donor resemble each other, so `cv_groups` keeps each donor within one fold.

# %%
panel = vda("cell_type ~ .", known, n_terms=20, cv_groups="donor")
print(panel.summary(top=8))

# %% [markdown]
# The kinds of T cell are often taken for each other, and the rare ones most of all. If rare kinds
# matter as much as common ones, add `class_weight="balanced"`. For an error to report:

# %%
print(cross_validate("cell_type ~ .", known, n_terms=20, cv_groups="donor"))

# %% [markdown]
# The interval is wide because it counts donors, not cells: six donors that agree cannot rule out
# others on whom the panel fails. Only more donors will narrow it.
#
# ## Markers
#
# With many zeros, the table also gives the share of cells that express the gene.

# %%
markers = panel.markers().groupby("class", observed=True).head(2).set_index(["class", "term"])
print(markers[["effect", "share_above_zero", "others_above_zero"]].round(2).to_string())
panel.plot_heatmap()
pyplot.show()

# %% [markdown]
# ## Carry the labels to new cells
#
# Genes are matched by name, and results are indexed by `obs_names`. For a file too large to load,
# pass `scanpy.read_h5ad(path, backed="r")`. A prediction set lists the types that cannot be ruled
# out; those with several show where the labels blur. AnnData forbids `/` in a column's name, so
# the sets have `|` in its place.

# %%
new.obs["predicted"] = panel.predict(new)
print(f"Agreement with the study's labels: {1 - panel.assess(new).error:.0%}")
sets = panel.predict_set(new, level=0.9)
print(sets.apply(lambda row: " or ".join(row.index[row]), axis=1).value_counts().head(8))

# %% [markdown]
# ## A coarser label where the panel is unsure
#
# The kinds of T cell are hard to tell apart, but a T cell is easy to tell from the rest. With
# `parents`, a cell that reaches 70% for no single type gets its family, if the family does. The
# other cells get no call, which is a missing value.

# %%
parents = {kind: "T cell" for kind in panel.classes if kind.startswith(("CD4+", "CD8+"))}
parents |= {"CD14+ Monocyte": "myeloid", "Dendritic": "myeloid"}
careful = panel.with_rule(min_probability=0.7, parents=parents)
print(careful.predict(new).value_counts(dropna=False))
print(careful.assess(new).outcomes)

# %% [markdown]
# ## Cells of an unknown type
#
# A classifier gives every cell one of the labels that it knows. `typicality` flags cells that are
# far from all the known types, but only in the genes that the model selected. To see what that
# catches, we leave each type out of training in turn, and give the share of its cells that
# score below 0.05. We try a panel, the default model, and a ridge fit, which keeps all the genes.

# %%
models = {"panel": {"n_terms": 20}, "default": {}, "ridge": {"penalty": Penalty(ridge=1.0)}}
rows, false_alarms = {}, []
with warnings.catch_warnings():
    warnings.simplefilter("ignore", VDAWarning)  # of rare types, and of cells unlike the training
    for left_out in cells.obs["cell_type"].cat.categories:
        train, others = (part[part.obs["cell_type"] != left_out] for part in (known, new))
        unknown = cells[cells.obs["cell_type"] == left_out]
        fits = {
            name: vda("cell_type ~ .", train, cv=3, cv_groups="donor", **options)
            for name, options in models.items()
        }
        rows[left_out] = {
            "cells": len(unknown),
            **{name: (fit.typicality(unknown) < 0.05).mean() for name, fit in fits.items()},
            "default's usual call": fits["default"].predict(unknown).mode()[0],
        }
        false_alarms.append([(fit.typicality(others) < 0.05).mean() for fit in fits.values()])

percent = "{:.0%}".format
print(pd.DataFrame.from_dict(rows, orient="index").to_string(float_format=percent))
print("\nFlagged among new cells of the known types:")
print(pd.DataFrame(false_alarms, columns=list(models)).mean().to_string(float_format=percent))

# %% [markdown]
# Most unknown cells pass unflagged, and are given a known label.
#
# - **The panel** flags under a tenth of any type. Its genes were chosen to separate the known
#   types, and in those genes a new type looks like one of them.
# - **The default** flags about half of the B, CD34+ and NK cells, and fewer of the rest.
# - **Ridge** flags nearly all the B and CD34+ cells, half of the NK cells, and a quarter to a third
#   of the monocytes and dendritic cells. It also raises the most false alarms.
# - **No model** flags most cells of a missing kind of T cell, since the other kinds are so like it.
#
# So label with the panel, and screen with a model of all the genes.
# `with_rule(min_typicality=0.05)` gives the flagged cells no call. A flag is a reason to look, but
# its absence proves nothing: also cluster the new cells, and check each cluster's markers.
