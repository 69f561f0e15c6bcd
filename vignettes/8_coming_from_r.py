# %% [markdown]
# # Coming from R
#
# *I know glmnet, pamr, mixOmics, ComBat, rms, polr, stabs, VDA or scikit-learn. What do I type?*
#
# The example for scikit-learn needs the `sklearn` extra.
#
# ## glmnet
#
# | glmnet | vdastat |
# |---|---|
# | `cv.glmnet(x, y, family = "multinomial")` | `vda_matrix(x, y)` or `vda("y ~ .", data)` |
# | `glmnet(...)` | `cv=False, decision="linear"` |
# | `type.multinomial = "grouped"` | `penalty="euclidean"` |
# | `alpha` between 0 and 1; 0 | `penalty="euclidean+ridge"`, which tunes the mix; `penalty="ridge"`
# | | `nlambda`, `lambda.min.ratio` | `PenaltyPath(n=..., min_ratio=...)` |
# | `nfolds`, `foldid` | `cv=` |
# | `type.measure = "class"`; `"auc"`; `"deviance"` | `metric="error"`; `"auc"`; `"log_loss"` |
# | `weights`, `penalty.factor`, `dfmax` | `weights`, `penalty_factor`, `max_terms` |
# | `coef(fit, s = "lambda.1se")` | `fit.at("1se").equation()`, with `decision="linear"` |
# | `predict(fit, x, type = "class")`; `"response"` | `fit.predict(x)`; `fit.predict_proba(x)` |
# | `assess.glmnet`, `confusion.glmnet`, `roc.glmnet` | `fit.assess(data)`, and its `plot_roc()` |
# | `plot` of a `glmnet` fit; of a `cv.glmnet` fit | `fit.plot_path()`; `fit.plot_cv()` |
#
# The loss is not a likelihood, so lambdas do not carry over, and the log odds are in `equation()`
# and not in `coef()`. vdastat may choose curved boundaries, which have no equation, unless you pass
# `decision="linear"`. Its default is the minimum, where glmnet predicts at `lambda.1se`. Penalty
# factors are used as given, and not rescaled.

# %%
import numpy as np
import pandas as pd
from matplotlib import pyplot
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import cross_val_score

from vdastat import Penalty, datasets, vda, vda_matrix
from vdastat.sklearn import VDAClassifier

wine = datasets.load("wine")
x, y = wine.drop(columns="cultivar"), wine["cultivar"]
print(vda_matrix(x, y, "euclidean", decision="linear").at("1se").equation())

# %% [markdown]
# ## pamr
#
# pamr takes genes in rows, so transpose its `x`. A number of genes takes the threshold's place.
#
# | pamr | vdastat |
# |---|---|
# | `pamr.train`, then `pamr.cv` | `vda_matrix(x.T, y, n_terms="auto")` |
# | `threshold` | `n_terms=10`, or `fit.at(n_terms=10)` on that fit |
# | `pamr.plotcv`; `pamr.confusion` | `fit.plot_size()`; `fit.plot_confusion()` |
# | `pamr.listgenes`; `pamr.plotcen` | `fit.markers()`; `fit.plot_heatmap()` |
# | `pamr.predict(type = "posterior", prior = ...)` | `fit.predict_proba(x, prior=...)` |
# | `pamr.indeterminate` | `fit.predict_set(x)` |
#
# ## mixOmics
#
# `keepX` counts variables for each component, and `n_terms` for the whole model. There is no
# `ncomp` to tune, since k classes always have k - 1 axes.
#
# | mixOmics | vdastat |
# |---|---|
# | `splsda(X, Y, keepX = ...)` | `vda_matrix(X, Y, n_terms=...)` |
# | `tune.splsda(test.keepX = c(5, 10, 20))` | `n_terms=[5, 10, 20]` |
# | `measure = "BER"`; `nrepeat` | `metric="balanced_error"`; `cv_repeats` |
# | `perf`; `auroc` | `cross_validate(X, Y, n_terms=...)`; its `plot_roc()` |
# | `selectVar`; `plotLoadings` | `fit.markers()`; `fit.plot_coef()` |
# | `plotIndiv`; `cim` | `fit.plot_vertices()`; `fit.plot_heatmap()` |

# %%
print(vda_matrix(x, y, n_terms=[2, 4, 6], metric="balanced_error").markers().round(2).to_string())

# %% [markdown]
# ## MINT, in mixOmics
#
# | mixOmics | vdastat |
# |---|---|
# | `mint.splsda(X, Y, study = s, keepX = ...)` | `vda_matrix(X, Y, study=s, n_terms=...)` |
# | `tune.mint.splsda(test.keepX = c(5, 10, 20))` | `n_terms=[5, 10, 20]` |
# | `perf` | `cross_validate(X, Y, study=s, n_terms=...)`, and its `studies` |
# | `predict(fit, newdata, study.test)` | `fit.adapt(new).predict(new)`, for each new study |
#
# MINT standardises each gene within each study, so a study's mix of classes is removed with its
# batch effect. `study=` estimates the offsets with the classes in the model, so the mixes may
# differ. MINT tunes by leaving out studies. vdastat tunes on ordinary folds, and leaves out
# studies to calibrate its probabilities and to estimate the error.
#
# ## DIABLO, in mixOmics
#
# | mixOmics | vdastat |
# |---|---|
# | `block.splsda(list(rna = ..., protein = ...), Y)` | `vda("y ~ .", data, blocks={...})` |
# | `keepX = list(rna = 5, protein = 3)` | `n_terms={"rna": 5, "protein": 3}` |
# | `perf` | `cross_validate`, and `fit.block_table()` for what each layer adds |
# | `design`, `circosPlot` | No equivalent |
#
# DIABLO looks for variables that are correlated across the layers. vdastat looks for those that
# add to each other, so it seldom picks both a gene and its protein.
#
# ## ComBat, in sva
#
# ComBat takes genes in rows and returns a corrected matrix. vdastat takes the uncorrected values,
# with genes in columns, and returns only a classifier. For clustering or differential expression,
# keep ComBat.
#
# | sva | vdastat |
# |---|---|
# | `ComBat(dat, batch, mod = ...)`, then a classifier | `vda_matrix(dat.T, y, study=batch)` |
# | `ComBat(dat, batch, ref.batch = ...)`, to bring in a new batch | `fit.adapt(new)` |
#
# - `study=` estimates the offsets again in each fold. If ComBat is given the classes of all rows
#   before cross-validation, the held-out labels leak into the data.
# - ComBat adjusts each gene's mean and variance. `study=` adjusts only means, like
#   `mean.only = TRUE`, and `adapt` adds at most one scale factor for all genes.
# - A new batch has no labels for `mod`, so ComBat takes an unusual mix of classes for a batch
#   effect. `adapt` estimates the mix and the shift together.
#
# Here ten of 100 simulated genes mark the cases, and each lab shifts every gene. In the new lab,
# 90% of the patients are cases. We compare `adapt` with moving each gene to its training mean,
# which is the step that MINT and ComBat have in common.

# %%
random = np.random.default_rng(0)


def simulate_lab(controls, cases):
    is_case = np.repeat([0, 1], [controls, cases])
    signal = 1.5 * np.outer(is_case, np.arange(100) < 10)
    return signal + random.normal(size=100) + random.normal(size=signal.shape), is_case


labs = [simulate_lab(*sizes) for sizes in [(30, 30), (40, 20), (20, 40)]]
genes, status = (np.concatenate(parts) for parts in zip(*labs, strict=True))
panel = vda_matrix(genes, status, study=np.repeat(["a", "b", "c"], 60), n_terms=10)

new, truth = simulate_lab(10, 90)
centred = new - new.mean(axis=0) + genes.mean(axis=0)
print(f"Error after centring: {(panel.predict(centred) != truth).mean():.0%}")
print(f"Error after adapt:    {(panel.adapt(new).predict(new) != truth).mean():.0%}")

# %% [markdown]
# Centring moves many cases to the controls' side. With a weak signal `adapt` can fail too; the
# guide "Several studies, and a new lab" says when.
#
# ## rms
#
# | rms | vdastat |
# |---|---|
# | `lrm(y ~ rcs(age, 4) + sex)` | `vda("y ~ ns(age, df=3) + sex", data)` |
# | `summary(fit)`; `bootcov` | `fit.effects()`; `fit.effects(bootstrap=200)` |
# | `Predict(fit, age, sex)`; `nomogram` | `plot_effects("age", by="sex")`; `plot_nomogram()` |
# | `validate`, `calibrate`; `val.prob` | `cross_validate`; `fit.assess(test)` |
# | `anova(fit)` | `fit.infer(new)`, on rows that were not used in fitting |
#
# vdastat's effects are shrunken, and averaged over your rows. Those of rms hold the other variables
# at their medians.
#
# ## polr, in MASS
#
# | MASS | vdastat |
# |---|---|
# | `polr(grade ~ ., data)` | `vda("grade ~ .", data, vertices="ordered")` |
# | An ordered factor as the response | `pd.Categorical(grade, levels, ordered=True)` |
# | `weights`, holding counts | `freq_weights` |
# | `predict(fit, new, type = "class")`; `"probs"` | `fit.predict(new)`; `fit.predict_proba(new)` |
# | `coef(fit)` | `fit.equation()`, which is on another scale |
# | The t values of `summary(fit)` | `fit.infer(new)`, on rows that were not used in fitting |
# | `method = "probit"` and other links | No equivalent |
#
# Both give each case one score for all the grades. polr fits proportional odds by maximum
# likelihood. VDA is penalised, so it also works with more columns than rows, but it is not a
# proportional odds model: `equation()` gives each grade's log odds against a reference grade, with
# no cumulative odds ratios, cut points or standard errors. If you must report those, keep polr.
# `infer` ignores the order of the grades.

# %%
patients = pd.DataFrame(random.normal(size=(300, 2)), columns=["size", "marker"])
severity = patients["size"] + 2 * patients["marker"] + random.logistic(size=300)
patients["grade"] = pd.cut(severity, [-np.inf, -1, 1, np.inf], labels=["low", "middle", "high"])
graded = vda("grade ~ .", patients, vertices="ordered", decision="linear")
print(graded.equation(reference="low").round(2))

# %% [markdown]
# The grades were simulated with proportional odds, and slopes of 1 and 2, which is what polr
# estimates. Here the slopes for each grade have about that ratio, but not those values.
#
# ## The VDA package
#
# `lambda1` is the strength of the lasso, and `lambda2` that of the Euclidean penalty.
#
# | VDA | vdastat |
# |---|---|
# | `vda.r(x, y, lambda)` | `vda_matrix(x, y, Penalty(ridge=...), delta=0)` |
# | `vda.le(x, y, lambda1, lambda2)` | `vda_matrix(x, y, Penalty(lambda1, lambda2))` |
# | `cv.vda.r(x, y, k, lam.vec)` | `Penalty(ridge=[...]), delta=0, cv=k` |
# | `cv.vda.le(x, y, kfold, lam.vec.1, lam.vec.2)` | `Penalty([...], [...]), cv=kfold` |
#
# Add `metric="error", decision="vertex"` to tune and classify as the paper does. vdastat follows
# the paper's objective; it has not been compared with that package's output.

# %%
print(vda_matrix(x, y, Penalty(ridge=0.01), delta=0))
grid = Penalty(lasso=np.geomspace(0.002, 0.2, 7), euclidean=np.geomspace(0.002, 0.2, 7))
fit = vda("cultivar ~ .", wine, grid, cv=5, metric="error", decision="vertex")
fit.plot_cv()
pyplot.show()

# %% [markdown]
# Each cell is one pair of lambdas, and lighter is better. Error counts often tie, which is why
# the default tunes on a smoother score.
#
# ## stabs
#
# | stabs | vdastat |
# |---|---|
# | `stabsel(x, y, cutoff = 0.75, PFER = 1)` | `fit.stability(cutoff=0.75, pfer=1)` |
# | `sampling.type = "SS"`; `"MB"` | `sampling="pairs"`; `sampling="independent"` |
# | `B = 50` pairs | `n_subsamples=100` |
# | `assumption = "r-concave"` | `assumption="r-concave"` |
# | `stabsel(result, cutoff = 0.9)` | `result.at(cutoff=0.9)` |
# | `$selected`, `$max`, `$phat` | `selected`, `max_probability`, `probabilities` |

# %%
print(fit.stability(cutoff=0.75, pfer=1).summary())

# %% [markdown]
# ## scikit-learn
#
# With the `sklearn` extra, `VDAClassifier` goes wherever a classifier does. It tunes itself, so
# `cross_val_score` is already nested. Its `results_` has the summary and the plots.

# %%
print(f"Accuracy: {cross_val_score(VDAClassifier(), x, y, cv=3).mean():.3f}")
selector = SelectFromModel(VDAClassifier(Penalty(euclidean=0.3)), threshold=1e-12).fit(x, y)
print(selector.get_feature_names_out().tolist())
