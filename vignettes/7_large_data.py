# %% [markdown]
# # Large data
#
# *What do I do when the data is sparse, or too big to copy?*
#
# Pass it to `vda_matrix` as it is. Sparse matrices stay sparse. Memory maps, float32 and small
# integers are read in place and standardised on the fly, in the folds too. The last example
# needs the `dask` extra.
#
# ## Sparse counts
#
# These 1,500 cells have 5,000 genes, with 2% of the counts above zero. Each of three cell types
# has five marker genes, which are the first 15 columns.

# %%
import tempfile
from pathlib import Path

import joblib
import numpy as np
import scipy.sparse
from dask.distributed import Client

from vdastat import PenaltyPath, vda_matrix

generator = np.random.default_rng(0)
cell_type = generator.integers(3, size=1500)
markers = generator.poisson(np.where(np.arange(15) % 3 == cell_type[:, None], 0.8, 0.05))
background = scipy.sparse.random(1500, 4985, 0.02, random_state=generator).ceil()
counts = scipy.sparse.hstack([scipy.sparse.csc_array(markers), background], format="csc")

fit = vda_matrix(counts, cell_type, cv=5, max_terms=50)
print(fit.summary(top=5))

# %% [markdown]
# Columns are named by position, from `x0`, unless you pass `feature_names`. Most of a path's time
# goes into its far end, where noise pours in, so `max_terms` saves time. Raise it if the summary
# says that the model is the end of its path. On very many rows, a panel (`n_terms`) is quickest.
#
# ## Genotypes on disk
#
# One byte holds a genotype, and a memory map leaves it to the system to page them in. The first
# five variants here are more common in cases. The path ends at its first point with ten terms or
# more, and several can enter at once.

# %%
is_case = np.arange(600) % 2 == 1
genotypes = generator.binomial(2, 0.25, (600, 20_000)).astype(np.int8)
genotypes[is_case, :5] = generator.binomial(2, 0.45, (300, 5))

with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
    np.save(Path(folder) / "genotypes.npy", genotypes)
    mapped = np.load(Path(folder) / "genotypes.npy", mmap_mode="r")
    screen = vda_matrix(mapped, is_case, PenaltyPath(euclidean=1), cv=False, max_terms=10)
    print(screen.selection_table().sort_values("entry")[["entry", "size"]].round(2))

# %% [markdown]
# `cv=False` fits one path and stops, which is enough to rank columns by their order of entry.
#
# ## Cores
#
# Folds and half-samples run in threads that share the data, one for each core. Set `n_jobs` to use
# fewer; the result stays the same. Long work shows a progress bar in terminals and notebooks.
#
# ## Dask
#
# Through Dask, joblib sends the same work to a cluster, and each worker receives the data
# once. This client runs inside the script; for a real cluster, give it the scheduler's address.

# %%
with Client(processes=False, dashboard_address=None), joblib.parallel_config(backend="dask"):
    remote = vda_matrix(counts, cell_type, cv=5, max_terms=50)
print("Same path:", remote.path.equals(fit.path))
