"""What a summary says of the values that a model was given, and of those that it needs."""

import numpy as np

from vdastat.design.blocks import Block
from vdastat.design.formula import columns_in, label_of
from vdastat.design.value_kinds import COUNTS, CT, INTENSITIES, KINDS, NAMES, READY
from vdastat.errors import listing
from vdastat.models.model import Model
from vdastat.models.setup import Setup
from vdastat.preprocessing.steps.row_kinds import RowKinds
from vdastat.preprocessing.steps.splines import PreparedSplines
from vdastat.wording import counted, shown

_TREATMENT = {
    READY: "left as they are",
    COUNTS: "scaled to one total and logged",
    INTENSITIES: "logged, and low where not detected",
    CT: "negated, and low where not detected",
}
_NORMALIZED = {
    None: "none",
    "auto": "auto, in each fold",
    "zscore": "z-scores within each row",
    "rank": "ranks within each row",
    "ratio": "ratios: the slopes sum to zero, so a row's overall level cancels",
}


def training_values(block: Block, setup: Setup) -> str:
    """Such as "counts, scaled to one total and logged", with the studies if they differ."""
    parts = []
    for value_kind in (own for own in KINDS if own in block.value_kinds):
        where = ""
        if len(set(block.value_kinds)) > 1:
            pairs = zip(setup.sample.study_labels, block.value_kinds, strict=True)
            where = " in " + ", ".join(shown(study) for study, own in pairs if own == value_kind)
        parts.append(f"{NAMES[value_kind]}{where}, {_TREATMENT[value_kind]}")
    return "; ".join(parts)


def cohort_values(model: Model, number: int) -> str:
    """The same for a block of an adapted model's cohort; empty if neither side is converted."""
    if model.adaptation is None or (step := model.pipeline.find(RowKinds, number)) is None:
        return ""
    return f"{NAMES[step.trained[0]]}, {_TREATMENT[step.trained[0]]}"


def preprocessing_facts(setup: Setup, model: Model | None) -> list[list[str]]:
    facts = []
    for number, block in enumerate(setup.blocks):
        own = _block_facts(block, setup)
        if model and (cohort := cohort_values(model, number)):
            own["In the cohort"] = cohort
        if block.name is None:
            facts += [[label, text] for label, text in own.items()]
            continue
        steps = [
            text if label != "In the cohort" else f"in the cohort, {text}"
            for label, text in own.items()
        ]
        text = "; ".join([counted(len(block.terms), "term"), *steps])
        facts.append([f"Block {shown(block.name)}", text])
    return facts


def _block_facts(block: Block, setup: Setup) -> dict[str, str]:
    facts = {}
    if block.preprocess:
        found = "found to be " if block.preprocess == "auto" else ""
        facts["Measurements"] = found + training_values(block, setup)
    if block.undetected:
        facts["Not detected"] = f"{listing(block.undetected, 8)} read as not detected"
    if block.normalize or block.why_normalized:
        reason = f". Chosen by {block.why_normalized}" if block.why_normalized else ""
        facts["Normalisation"] = _NORMALIZED[block.normalize] + reason
    return facts


def needs_facts(model: Model) -> list[list[str]]:
    """Only if a new sample needs more than the selected terms."""
    pipeline, columns, setup = model.pipeline, model.predictor.columns, model.setup
    needed, beside_totals = (pipeline.needs(columns, has_totals) for has_totals in (False, True))
    own, facts = set(columns_in(setup.design.terms[term] for term in model.terms)), []
    for block in setup.blocks:
        names, short = (
            {setup.source.column_names[j] for j in np.intersect1d(read, block.columns)}
            for read in (needed, beside_totals)
        )
        if names <= own:
            continue
        where = "" if block.name is None else f" of block {shown(block.name)}"
        text = f"measure all {counted(len(names), 'column')}{where}, and not only the selected ones"
        if short <= own:
            text = (
                f"give the selected terms and each sample's total over all {len(names):,} measured "
                f"columns{where}, as {block.total_name!r}; or give all those columns"
            )
        facts.append(["To predict", text])
    return facts


def knots_by_spline(model: Model) -> dict[str, str]:
    """Where each spline bends. One of a prepared measurement has its knots on that scale."""
    source, step, knots = model.setup.source, model.pipeline.find(PreparedSplines), {}
    for atom, encoding in source.encodings.items():
        for learned in encoding.state.values():
            if "knots" in learned:
                knots[label_of(atom)] = learned["knots"]
    for columns, own in zip(step.columns, step.knots, strict=True) if step else ():
        if (name := source.term_names[source.term_of_column[columns[0]]]) in knots:
            knots[name] = own
    texts = {}
    for name, values in knots.items():
        listed = [f"{knot:.6g}" for knot in np.unique(values)]
        inner = f"knots at {', '.join(listed[1:-1])}" if len(listed) > 2 else "no interior knot"
        texts[name] = f"{inner}, and bounds {listed[0]} and {listed[-1]}"
    return texts
