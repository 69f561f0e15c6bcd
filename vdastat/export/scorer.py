"""All that a scorer must do, in no particular language."""

import functools
import operator
from dataclasses import dataclass
from itertools import compress
from typing import Self

import numpy as np

from vdastat.array_types import Floats
from vdastat.design.encoding import NUMBER
from vdastat.design.formula import Atom, label_of
from vdastat.design.normalization import MOST_ABSENT
from vdastat.design.terms import Design
from vdastat.errors import VDAError
from vdastat.export.formula_code import Translator
from vdastat.export.steps import Op, Program
from vdastat.model.model import Model
from vdastat.report.equation import class_scores, why_no_equation
from vdastat.report.studies import inputs_text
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
    imputes: bool  # else a row with a missing term gets no answer
    notes: list[str]
    examples: dict[str, float]  # training means, where the model holds them

    @classmethod
    def of(cls, model: Model) -> Self:
        if reason := why_no_equation(model):
            raise VDAError(
                f"export() needs an equation, and there is none: {reason} To hand over the model "
                "as it is, use fit.save()."
            )
        setup, linear, program = model.setup, model.linear, Program()
        at_means, slopes = class_scores(model, "export()")
        design = setup.design
        values = _normalised(model, program)
        values |= _design_columns(design, [j for j in linear.columns if j not in values], program)
        terms = [(design.column_names[j], values[j]) for j in linear.columns]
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
            imputes=setup.impute,
            notes=_notes(model, program),
            examples=examples,
        )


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


def _normalised(model: Model, program: Program) -> dict[int, Op]:
    """The measurements as `read_columns` gives them. It must be first to read any input."""
    setup, known = model.setup, model.setup.normalization
    names = {
        j: setup.design.column_names[j] for j in model.linear.columns if setup.is_measurement[j]
    }
    if known is None or not names:
        return {}
    places = {name: place for place, name in enumerate(known.design.term_names)}
    for name in names.values() if known.method == "ratio" else compress(places, known.is_expected):
        program.read(name, example=known.mean[places[name]])
    program.n_measured = n = len(program.inputs)
    count = program.step("measurements present", Op("row_total", [1] * n))
    means = [known.mean[places[name]] for name in program.inputs]
    level = program.step("their level in training", Op("row_total", means) / count)
    if known.method == "ratio":
        excess = program.step("the row's level above that", Op("row_mean") - level)
        return {j: Op("input", name) - excess for j, name in names.items()}

    # With holes, the rest get the mean and spread that they had in training.
    squares, middle = known.mean**2 + known.variance, 0.5 * (known.method == "rank")
    own = program.step(
        "their variance", Op("row_total", list(squares[known.is_expected])) / count - level * level
    )
    ratio = own * Op(">", own, 0) / max(squares.mean() - middle**2, 1e-300)
    is_whole = Op("==", count, len(places))
    gain = program.step("gain", Op("if", is_whole, 1, Op("power", ratio, 0.5)))
    absent = Op("-", n, count) / n
    is_thin = program.step("too few are present", Op(">", absent, MOST_ABSENT))
    if setup.impute:
        program.checks.append((f"Over {MOST_ABSENT:.0%} of the measurements are missing.", is_thin))
    offset = Op("if", is_thin, Op("none"), Op("if", is_whole, middle, level))
    offset = program.step("offset", offset)
    if known.method == "rank":
        values = [Op("row_rank", Op("input", name)) / count - middle for name in names.values()]
    else:
        mean = program.step("the row's mean", Op("row_mean"))
        inverse = Op("if", Op("row_is_flat"), 0, Op("/", 1, Op("row_sd")))
        inverse = program.step("1 / the row's SD", inverse)
        values = [(Op("input", name) - mean) * inverse for name in names.values()]
    return {j: value * gain + offset for j, value in zip(names, values, strict=True)}


def _notes(model: Model, program: Program) -> list[str]:
    setup = model.setup
    notes = [
        f"A Vertex Discriminant Analysis of {setup.classes.name!r}, from vdastat {VERSION}.",
        "Give it the columns as they were in fitting, in the same units.",
    ]
    if program.n_measured:
        notes.append(f"It takes the measurements as {inputs_text(setup)}.")
    if setup.design.assay:
        notes.append(f"The genes were read from the AnnData object's {setup.design.assay}.")
    if model.adaptation:
        notes.append("It was adapted to one cohort, and suits only that lab's measurements.")
    outcome = "takes its training mean" if setup.impute else "leaves the row without an answer"
    return [*notes, f"A term that lacks a value {outcome}."]
