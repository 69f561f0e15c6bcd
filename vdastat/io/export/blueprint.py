"""All that a scorer must do, in no particular language."""

import functools
import operator
from dataclasses import dataclass
from itertools import compress
from typing import Self

import numpy as np

from vdastat.array_types import Floats
from vdastat.design.absent_blocks import columns_of_block
from vdastat.design.encoding import NUMBER
from vdastat.design.formula import Atom, label_of
from vdastat.design.terms import Design
from vdastat.errors import VDAError
from vdastat.io.export.formula_code import Translator
from vdastat.io.export.program import Op, Program
from vdastat.models.model import Model
from vdastat.prediction.call_rule import CallRule
from vdastat.preprocessing.steps.counts import LogCounts
from vdastat.preprocessing.steps.detection_limits import DetectionLimits
from vdastat.preprocessing.steps.study_offsets import StudyOffsets
from vdastat.report.equation import class_scores, why_no_equation
from vdastat.version import VERSION


@dataclass(frozen=True)
class Blueprint:
    """Its answer is `floor + (1 - k floor) softmax(at_means + (terms - means) @ slopes)`."""

    program: Program
    terms: list[tuple[str, Op]]
    means: Floats
    slopes: Floats  # (terms, classes)
    at_means: Floats
    classes: list[str]
    floor: float
    rule: CallRule
    notes: list[str]
    examples: dict[str, float]  # training means, where the model holds them

    @classmethod
    def of(cls, model: Model, is_sheet: bool) -> Self:
        if reason := why_no_equation(model):
            raise VDAError(
                f"export() needs an equation, and there is none: {reason} To hand over the model "
                "as it is, use fit.save()."
            )
        if model.rule.min_typicality is not None:
            raise VDAError(
                "export() cannot carry min_typicality, which needs the held-out rows. Leave it "
                "out of with_rule(), or hand over the file from fit.save()."
            )
        setup, linear = model.setup, model.linear
        program = Program(setup.source.column_names, is_sheet)
        at_means, slopes = class_scores(model, "export()")
        design, pipeline = setup.design, model.pipeline
        read = _values_read(model, program)
        if (offsets := pipeline.find(StudyOffsets)) and offsets.column is not None:
            program.read_study(offsets.column, offsets.labels)
        values = pipeline.export(program, read, linear.columns)
        _refuse_partial_rows(model, program)
        for has_failed in program.failures:  # One term without a value leaves the row without one.
            values[0] = Op("if", has_failed, Op("none"), values[0])
        terms = [(design.column_names[j], v) for j, v in zip(linear.columns, values, strict=True)]
        means = model.candidates.scaling.center[design.is_plain[design.term_of_column]]
        examples = dict(zip(compress(design.term_names, design.is_plain), means, strict=True))
        return cls(
            program=program,
            terms=terms,
            means=linear.center,
            slopes=slopes,
            at_means=at_means,
            classes=[str(label) for label in setup.classes.labels],
            floor=model.floor,
            rule=model.rule,
            notes=_notes(model, program),
            examples=examples,
        )


def _refuse_partial_rows(model: Model, program: Program) -> None:
    """A scorer has one equation, so it leaves unanswered the rows that a stand-in would call."""
    setup = model.setup
    if model.on_blocks(np.ones(len(setup.blocks), bool)) is None:
        return
    for block in compress(setup.blocks, setup.blocks_behind(model.predictor.columns)):
        if names := [n for n in columns_of_block(setup.source, block) if n in program.inputs]:
            row = program.row(f"block {block.name}", [Op("input", name) for name in names])
            program.fail_if(Op("==", Op("row_share", row, [1.0] * len(names)), 0))
    program.notes.append("A row that lacks a whole block gets no answer here, unlike in vdastat.")


def _values_read(model: Model, program: Program) -> dict[int, Op]:
    """The columns that the steps start from. A script may be given counts in place of a total."""
    pipeline, columns, names = model.pipeline, model.linear.columns, program.column_names
    takes_totals = all(step.total_name not in names for step in pipeline.find_all(LogCounts))
    required = pipeline.needs(columns, takes_totals).tolist()
    made = {j for step in pipeline.steps for j in step.made_columns.tolist()}
    values = _design_columns(model.setup.source, [j for j in required if j not in made], program)
    values |= dict.fromkeys(made.intersection(required), Op("none"))
    for j in () if program.is_sheet else np.setdiff1d(pipeline.needs(columns), required).tolist():
        values[j] = program.read(names[j], is_optional=names[j] not in program.inputs)
    return values


def _design_columns(design: Design, columns: list[int], program: Program) -> dict[int, Op]:
    """As `Design.build` makes them."""

    @functools.cache
    def encoded(atom: Atom) -> list[Op]:
        encoding = design.encodings.get(atom, NUMBER)
        levels = encoding.levels
        if isinstance(atom, str):
            values = [program.read(atom, bool(levels and isinstance(levels[0], str)))]
        else:
            meets_missing = encoding.inputs.sees_missing
            values = Translator(atom, encoding, design.context, program, meets_missing).values()
        if levels is None:
            return values
        place = program.place(label_of(atom), values[0], levels)
        if encoding.coding is None:
            return [Op("==", place, i + 1) for i in range(len(levels))]
        return [Op("pick", place, list(contrast)) for contrast in encoding.coding.T]

    ends, found = np.cumsum(design.widths), dict[int, Op]()
    for j in columns:
        term = design.term_of_column[j]
        atoms = [encoded(atom) for atom in design.terms[term]]
        sizes = [len(atom) for atom in atoms]
        # Counted from the end, since two levels on their own keep only the second's column.
        places = np.unravel_index(np.prod(sizes) - (ends[term] - j), sizes)
        factors: list[Op] = [atom[i] for atom, i in zip(atoms, places, strict=True)]
        found[j] = functools.reduce(operator.mul, factors)
    return found


def _notes(model: Model, program: Program) -> list[str]:
    setup = model.setup
    notes = [
        f"A Vertex Discriminant Analysis of {setup.classes.name!r}, from vdastat {VERSION}.",
        "Give it the columns as they were in fitting, in the same units.",
    ]
    if model.adaptation:
        notes[-1] = "Give it the columns as they were in the cohort that it was adapted to."
    if model.scale:
        notes.append(f"It takes the measurements as {model.scale}.")
    notes += program.notes
    if any(step.is_learned for step in model.pipeline.find_all(DetectionLimits)):
        notes.append("A measurement that is 0, missing or Undetermined counts as not detected.")
    if setup.design.assay:
        notes.append(f"The genes were read from the AnnData object's {setup.design.assay}.")
    if model.adaptation:
        notes.append("It was adapted to one cohort, and suits only that lab's measurements.")
    notes += [f"{what}: {text}." for what, text in model.rule.facts(setup.classes.labels)]
    if model.rule.may_abstain:
        notes.append("A row with no call has probabilities, and no class.")
    outcome = "takes its training mean" if setup.impute else "leaves the row without an answer"
    return [*notes, f"A term that lacks a value {outcome}."]
