# %% [markdown]
# # Several layers
#
# *I have a sample sheet, RNA-seq and proteomics. Can one model use them all, and what does each
# add?*
#
# All the data here is **simulated**. This first cell only writes the three files. In it, some genes
# merely follow age, and the proteins carry a signal of their own. A tenth of the patients have no
# proteomics.

# %%
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot

from vdastat import cross_validate, vda

folder, random, n = Path(tempfile.mkdtemp()), np.random.default_rng(0), 200

samples = pd.Index([f"S{i:03}" for i in range(n)], name="sample")
age, is_late, hidden = random.normal(62, 9, n), random.random(n) < 0.4, random.normal(size=n)
relapses = random.logistic(size=n) < 0.12 * (age - 62) + 1.5 * is_late + 2 * hidden - 1
sheet = {"relapse": relapses, "age": age.round(), "stage": np.where(is_late, "late", "early")}
pd.DataFrame(sheet, samples).to_csv(folder / "samples.csv")

means = random.lognormal(4, 1.5, (800, 1)) * random.lognormal(0, 0.4, n)
means[:30] *= np.exp(0.04 * (age - 62))
reads = pd.DataFrame(random.poisson(means * random.gamma(4, 1 / 4, means.shape)), columns=samples)
reads.rename(index="gene{}".format).to_csv(folder / "counts.tsv", sep="\t")

logs = random.normal(20, 1, (n, 80)) + np.outer(hidden, np.arange(80) < 6)
levels = pd.DataFrame(2**logs, samples).add_prefix("protein")
levels.sample(frac=0.9, random_state=0).to_csv(folder / "proteins.csv")

# %% [markdown]
# ## Join the files by sample
#
# The files need not have the same order, or the same patients. Joining on the sheet leaves holes
# where a layer was not measured. The count matrix has its genes in rows, so transpose it.

# %%
sheet = pd.read_csv(folder / "samples.csv", index_col="sample")
counts = pd.read_csv(folder / "counts.tsv", sep="\t", index_col=0).T
proteins = pd.read_csv(folder / "proteins.csv", index_col="sample")
data = sheet.join(counts, validate="one_to_one").join(proteins, validate="one_to_one")

layers = {
    "blocks": {"clinical": ["age", "stage"], "rna": counts.columns, "protein": proteins.columns},
    "preprocess": {"rna": "counts", "protein": "intensities"},
}

# %% [markdown]
# ## One model of all the layers
#
# With several blocks, the default is a stack. It fits each block and all the columns, and adds
# those fits up. Patients with no proteomics still serve the other blocks.

# %%
stack = vda("relapse ~ .", data, **layers)
print(stack.summary(top=5))

# %% [markdown]
# A new patient with no proteomics gets an answer from the other layers, and a warning of what that
# costs.

# %%
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    print(stack.predict_proba(data.drop(columns=proteins.columns).head(3)).round(2))
print(caught[0].message)

# %% [markdown]
# ## A panel from each layer
#
# For an assay, say how many terms each block may have. A panel needs all of its terms, so it is
# fitted on the patients who have every layer. `cross_validate` repeats the search in each fold.

# %%
complete, sizes = data.dropna(), {"clinical": 2, "rna": 3, "protein": 4}
panel = vda("relapse ~ .", complete, n_terms=sizes, **layers)
print(cross_validate("relapse ~ .", complete, n_terms=sizes, **layers))
panel.plot_heatmap()
pyplot.show()

# %% [markdown]
# ## What does each layer add?
#
# Alone, the genes beat guessing, since they follow age. But their p-value shows no sign that they
# add to the other layers, while the proteins and the clinical variables each do. Compare
# `error_without` with the stack's own error above. Errors on 200 patients are noisy, so trust the
# p-values more.

# %%
print(stack.block_table().round(4))
