"""What a summary says of the values that a model was given, and of those that it needs."""

import numpy as np

from vdastat.design.value_kinds import COUNTS, CT, INTENSITIES, KINDS, NAMES, READY
from vdastat.io.export.program import TOTAL
from vdastat.models.model import Model
from vdastat.models.setup import Setup
from vdastat.preprocessing.steps.normalization import RowNormalization
from vdastat.preprocessing.steps.row_kinds import RowKinds
from vdastat.wording import counted, shown

_TREATMENT = {
    READY: "left as they are",
    COUNTS: "scaled to one total and logged",
    INTENSITIES: "logged, and low where not detected",
    CT: "negated, and low where not detected",
}
_NORMALIZED = {
    "zscore": "z-scores within each row",
    "rank": "ranks within each row",
    "ratio": "ratios: the slopes sum to zero, so a row's overall level cancels",
}


def training_values(setup: Setup) -> str:
    """Such as "counts, scaled to one total and logged", with the studies if they differ."""
    parts = []
    for kind in (kind for kind in KINDS if kind in setup.value_kinds):
        where = ""
        if len(set(setup.value_kinds)) > 1:
            pairs = zip(setup.sample.study_labels, setup.value_kinds, strict=True)
            where = " in " + ", ".join(shown(study) for study, own in pairs if own == kind)
        parts.append(f"{NAMES[kind]}{where}, {_TREATMENT[kind]}")
    return "; ".join(parts)


def cohort_values(model: Model) -> str:
    """The same for the cohort of an adapted model; empty if nothing is converted on either side."""
    if model.adaptation is None or (step := model.pipeline.find(RowKinds)) is None:
        return ""
    return f"{NAMES[step.kinds[0]]}, {_TREATMENT[step.kinds[0]]}"


def preprocessing_facts(setup: Setup, model: Model | None) -> list[list[str]]:
    facts = []
    if setup.preprocess:
        found = "found to be " * (setup.preprocess == "auto")
        facts.append(["Measurements", found + training_values(setup)])
    if model and (cohort := cohort_values(model)):
        facts.append(["In the cohort", cohort])
    if setup.normalize is not None:
        scale = f"{setup.normalize}, in each fold"
        if model is not None:
            step = model.pipeline.find(RowNormalization)
            scale = _NORMALIZED[step.method] if step else "none"
        reason = f". Chosen by {setup.why_normalized}" * bool(setup.why_normalized)
        facts.append(["Normalisation", scale + reason])
    return facts


def needs_facts(model: Model) -> list[list[str]]:
    """Only if a new sample needs more than the selected terms."""
    pipeline, columns = model.pipeline, model.predictor.columns
    needed = pipeline.needs(columns)
    if len(needed) == len(columns):
        return []
    n_measured = int(np.count_nonzero(model.setup.recipe.is_measurement[needed]))
    text = f"measure all {counted(n_measured, 'column')}, and not only the selected ones"
    if len(pipeline.needs(columns, has_totals=True)) == len(columns):
        text = (
            f"give the selected terms and each sample's total over all {n_measured:,} measured "
            f"columns, as {TOTAL!r}; or give all those columns"
        )
    return [["To predict", text]]
