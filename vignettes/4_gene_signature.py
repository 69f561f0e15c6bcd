# %% [markdown]
# # A gene signature
#
# *Which ten genes tell these tumours apart, and how sure can I be?*
#
# Khan and colleagues measured 2,308 genes in four kinds of childhood tumour: Burkitt lymphoma
# (BL), Ewing sarcoma (EWS), neuroblastoma (NB) and rhabdomyosarcoma (RMS). There are 63 training
# samples and 20 test samples. `n_terms=10` asks for a *panel* of exactly ten genes.

# %%
from matplotlib import pyplot

from vdastat import cross_validate, datasets, vda

khan, test = datasets.load("khan"), datasets.load("khan_test")
panel = vda("tumor ~ .", khan, n_terms=10)
print(panel.summary())

# %% [markdown]
# The search adds one gene at a time, each for the classes that are still hardest to tell apart.
# A gene that few folds chose has rivals that would do as well.
#
# ## An honest error
#
# The summary's folds each chose their own genes, but they also tuned the model. `cross_validate`
# repeats all of it inside each fold, so report its error, with the interval.

# %%
print(cross_validate("tumor ~ .", khan, n_terms=10))

# %% [markdown]
# That judges the recipe. New samples judge these very genes, and need no other columns.

# %%
print(panel.assess(test[["tumor", *panel.selected]]))

# %% [markdown]
# ## What the genes say

# %%
print(panel.markers().round(2).to_string())
panel.plot_heatmap()
pyplot.show()

# %% [markdown]
# ## The equation
#
# Multiply each gene's value by its row, and add the intercept. The class with the highest score is
# the call, and the softmax of the scores is `predict_proba`. `explain` does the sum for you.

# %%
print(panel.equation().round(2))
panel.plot_explain(test.iloc[[0]])
pyplot.show()

# %% [markdown]
# ## How many genes?
#
# `n_terms="auto"` tries many sizes, and takes the smallest within one standard error of the best.
# Its score rewards confidence as well as right calls, so look at the errors too: here they are low
# well before the chosen size. `at(n_terms=...)` moves to any size.

# %%
sized = vda("tumor ~ .", khan, n_terms="auto")
print(len(sized.selected), "genes; the first five are", sized.at(n_terms=5).selected)
sized.plot_size()
pyplot.show()

# %% [markdown]
# ## When a gene cannot be assayed
#
# `substitutes` ranks the replacements by the error that each would add; a cost below 0 is chance.
# `keep` and `exclude` then fill the gap. The kept genes were chosen on these same samples, so the
# error of that fit is too low; judge it on new ones.

# %%
lost, *others = panel.selected
print(panel.substitutes(lost).round(4).to_string())
mended = vda("tumor ~ .", khan, n_terms=10, keep=others, exclude=[lost])
print(set(mended.selected) - set(others), f"test error {mended.assess(test).error:.0%}")

# %% [markdown]
# ## Which genes are stable?
#
# A panel is one good list among many. To ask which genes matter, start from the default model,
# which keeps correlated genes together. Stability selection refits it on 100 halves of the samples
# and keeps the genes that most halves agree on. `pfer=1` asks for at most one false gene on
# average.

# %%
stable = vda("tumor ~ .", khan).stability(pfer=1)
print(stable.summary())
stable.plot()
pyplot.show()

# %% [markdown]
# On the left, stable genes rise above the cutoff. On the right, the bound on false genes stays far
# below the number selected. The bound assumes that noise genes are interchangeable, which
# correlation strains, so treat it as a guide. A gene that misses the cutoff may still matter.
# `stable.at(cutoff=0.95)` is stricter, and `stable.refit()` makes a classifier of the stable genes.
#
# ## P-values need new samples
#
# Genes chosen for separating these tumours would look significant on them, so `infer` takes only
# new rows, and enough of them. Twenty are too few, so here is a simulated cohort, in which `x1`
# to `x5` are real. Each row tests one selected term, given the others.

# %%
model = vda("y ~ .", datasets.simulate(4), n_terms=7)
print(model.infer(datasets.simulate(4, n=500, random_state=1)))
