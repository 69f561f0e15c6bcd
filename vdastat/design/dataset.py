"""From a call's data to the rows, columns, classes and weights that are fitted."""

from collections import ChainMap, Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from vdastat.array_types import Array, Bools, Floats, Ints
from vdastat.design.absent_blocks import has_no_value, is_all_missing
from vdastat.design.alignment import per_row
from vdastat.design.arrays import are_among, as_matrix, find_missing, rows_named, rows_of
from vdastat.design.assay import Assay
from vdastat.design.blocks import Block, is_in_blocks, read_members, refuse_roles, total_name
from vdastat.design.cells import CellTable, annotations_of, table_of
from vdastat.design.columns import as_objects
from vdastat.design.encoding import Encoder
from vdastat.design.expression import Expression, caller_namespace, handles_missing
from vdastat.design.formula import Atom, Term, columns_in, columns_of, label_of, parse_formula
from vdastat.design.identifiers import find_identifiers
from vdastat.design.measured_terms import BlockMembers, basis_name
from vdastat.design.raw_values import RawValues
from vdastat.design.response import Classes, read_response
from vdastat.design.studies import Studies
from vdastat.design.table import Table, is_table
from vdastat.design.terms import Design, used_context
from vdastat.design.undetected import Undetected
from vdastat.design.value_kinds import COUNTS, KINDS
from vdastat.design.weighting import read_frequencies, read_weights
from vdastat.errors import VDAError, listing, warn
from vdastat.matrices import row_sums

_DEFAULT_MAX_COLUMNS = 100_000
_DEFAULT_MAX_BYTES = 2_000_000_000
_HEAVY_LOSS = 0.1
_SAME_TOTAL = 0.02  # Totals that differ by less than this share give the same calls.
_NO_PREDICTORS = "There are no predictors. Give at least one column besides the class."


class Reading(NamedTuple):
    """The options that say how to read the data."""

    missing: str
    weights: Any
    freq_weights: Any
    max_columns: int | None
    max_classes: int
    cv_groups: Any
    layer: Any
    use_raw: Any
    feature_names: Any
    blocks: Any
    asked: list[Block]  # with what is to be done to each
    study: Any
    groups: Any
    penalty_factor: Any
    by_row: tuple[Any, ...]  # all the options that can be columns
    reserved: set[str]  # columns that serve as options, and so stay out of `.`
    stacks: bool = False  # whether several blocks would be stacked, which suits rows that lack one


@dataclass(frozen=True)
class Omitted:
    """The rows that were left out."""

    incomplete: int
    weightless: int
    most_missing: dict[str, int]  # column -> missing values, for the worst few
    imputed: int  # rows kept with values filled in

    def describe(self) -> str:
        return ", ".join(f"{name} ({count})" for name, count in self.most_missing.items())


@dataclass(frozen=True)
class Dataset:
    """Data ready to fit. Rows of `x` that are not used have weight 0."""

    x: Any
    codes: Ints
    weights: Floats
    origin: Ints  # the row of the user's data behind each row of `x`
    row_names: "pd.Index[Any]"  # of the user's data, or for a bare matrix of its labels
    table: Table | None
    design: Design  # of the model's terms
    source: Design  # of the columns of `x`, which are those and any that only the steps read
    blocks: list[Block]
    classes: Classes
    omitted: Omitted
    studies: Studies | None
    lacks: Bools | None  # (rows, blocks), if some rows that are kept lack a whole block
    response: Atom | None = None  # unless the labels came separately
    formula: str | None = None

    @property
    def index(self) -> "pd.Index[Any]":
        """Of results by row."""
        return pd.RangeIndex(len(self.row_names)) if self.table is None else self.row_names

    @property
    def used(self) -> Ints:
        return np.flatnonzero(self.weights > 0)


def _read_weights(
    reading: Reading, index: "pd.Index[Any]", table: Table | None, width: int
) -> tuple[Floats, Ints]:
    """Each row's weight, which is 0 or NaN if its frequency is, and how often to repeat it."""
    weights = read_weights("weights", reading.weights, index, table)
    counts = read_frequencies(reading.freq_weights, index, table, width)
    return weights * np.sign(counts), np.nan_to_num(counts).astype(np.int64)


def _lacking(lacks: Sequence[Bools]) -> Bools:
    """(rows, blocks). A row can lack a block only beside another, and only if others have it."""
    table = np.column_stack(lacks)
    return np.asarray(table & ~table.all(axis=0) & (len(lacks) > 1))


def _with_lacking_blocks(
    raw: RawValues, lacks: Bools, is_read: Bools, reading: Reading
) -> RawValues:
    """With a lacking block as a hole, unless a stack can use the row's other blocks."""
    is_hole = lacks.any(axis=1)
    if reading.stacks and reading.missing == "drop":
        is_hole &= lacks[:, is_read].all(axis=1)
    if reading.missing == "impute" and not reading.stacks:  # As a new row, it would get no answer.
        is_raw = [bool(block.preprocess) for block in reading.asked]
        raw = replace(raw, is_empty=raw.is_empty | (lacks & is_raw).any(axis=1))
    counts = {
        f"block {b.name!r}": int(n)
        for b, n in zip(reading.asked, is_hole @ (1 * lacks), strict=True)
        if n
    }
    return replace(raw, holes=raw.holes | is_hole, n_holes=raw.n_holes | counts)


def _choose_rows(
    labels: "pd.Series[Any]",
    name: str,
    index: "pd.Index[Any]",
    weights: Floats,
    raw: RawValues,
    missing: str,
) -> tuple[Bools, Omitted]:
    """Which rows to fit, given the holes in the predictors."""
    if len(labels) == 0:
        raise VDAError("The data has no rows.")
    holes, unlabelled, unweighted = raw.holes, pd.isna(as_objects(labels)), np.isnan(weights)
    costs = Counter({} if missing == "impute" else raw.n_holes)
    costs.update({name: int(unlabelled.sum()), "weights": int(unweighted.sum())})
    lost = unlabelled | unweighted | (holes & (missing != "impute"))
    kept = ~lost & ~raw.is_empty & (weights > 0)
    costs["all counts"] += int((raw.is_empty & ~lost).sum())
    most_missing, n_incomplete = dict((+costs).most_common(3)), int((lost | raw.is_empty).sum())
    n_weightless = int((~kept).sum()) - n_incomplete
    omitted = Omitted(n_incomplete, n_weightless, most_missing, int((kept & holes).sum()))
    report = f"{lost.sum()} of {len(lost)} rows have missing values, most in {omitted.describe()}."
    to_impute = (
        ' To keep them, pass missing="impute" or leave those columns out.' + raw.remedy
        if (lost & ~unlabelled & ~unweighted).any()
        else ""
    )
    if lost.any() and missing == "raise":
        raise VDAError(
            f'{report} Fill them in, or pass missing="drop" or missing="impute".{raw.remedy}'
        )
    if raw.is_empty.any():
        warn(
            f"Left out {raw.is_empty.sum():,} of {len(kept):,} rows, which have no counts at all, "
            "or nothing in a raw block, and look like failed samples: "
            f"{rows_named(index, np.flatnonzero(raw.is_empty))}."
        )
    if not kept.any():
        raise VDAError(f"No row is left to fit: {report}{to_impute}")
    emptied = ""
    if not kept.all() and (gone := _classes_lost(labels, kept, ~unlabelled)):
        emptied = f" No row of class {listing(gone)} is left, so the model cannot predict it."
    if lost.any():
        is_heavy = lost.mean() >= _HEAVY_LOSS or emptied
        warn(f"{report} They were dropped.{emptied}{to_impute if is_heavy else ''}")
    elif emptied:
        warn(f"Rows of weight 0 take no part.{emptied}" if n_weightless else emptied.strip())
    return kept, omitted


def _classes_lost(labels: "pd.Series[Any]", kept: Bools, is_labelled: Bools) -> list[Any]:
    left = set(labels[kept].astype(str))
    dropped = labels[is_labelled & ~kept]
    return list({str(label): label for label in dropped if str(label) not in left}.values())


def _warn_of_empty(names: Collection[str]) -> None:
    warn(
        f"Left out {listing(names)}: every value is missing. Drop it from the data to silence this."
    )


def _study_column(reading: Reading, index: "pd.Index[Any]", table: Table | None) -> Array:
    """With no `study`, every row has the same."""
    if reading.study is None:
        return np.zeros(len(index))
    return as_objects(per_row("study", reading.study, index, table))


def _find_holes(
    table: Table,
    terms: list[Term],
    context: dict[str, Any],
    members: BlockMembers,
    study: Array,
    lacks: Bools,
) -> tuple[Any, list[str], RawValues]:
    """The plain columns as a matrix, their names, and the holes in all of the terms."""
    atoms = {atom for term in terms for atom in term if isinstance(atom, Expression)}
    coping = {atom for atom in atoms if handles_missing(atom, context)}
    columns = columns_in(
        [tuple(a for a in t if a not in coping) for t in terms] if coping else terms
    )
    names = [column for column in columns if column not in table.special]
    x = table.numeric_block(names, np.arange(len(table)))
    studies = pd.factorize(study)[0]
    lacking = list(zip(lacks.T, members.members, strict=True))
    raw = RawValues.of(x, names, table.index, members.blocks, members.measured, studies, lacking)
    # Code takes a column as it is, holes and all, unless it is a basis of the prepared values.
    prepared = members.prepared if atoms else set()
    as_they_are = [(a,) for a in atoms - coping if not (basis_name(a) and a.columns[0] in prepared)]
    others: list[Atom] = [column for column in columns if column in table.special]
    others += sorted(prepared.intersection(columns_in(as_they_are)))
    holes, n_holes, empty = raw.holes, dict(raw.n_holes), set(raw.empty_columns)
    encoder = Encoder(table, np.arange(len(table)), context)
    for atom in [*others, *sorted(coping, key=label_of)]:
        absent = encoder.missing_rows(atom)
        empty |= {label_of(atom)} if absent.all() and len(absent) else set()
        for rows, own in lacking:
            if rows.any() and not set(columns_of(atom)).isdisjoint(own):
                absent = absent & ~rows
        holes, n_holes[label_of(atom)] = holes | absent, int(absent.sum())
    return x, names, replace(raw, holes=holes, n_holes=n_holes, empty_columns=empty)


def _column_limit(reading: Reading, n: int) -> int:
    return reading.max_columns or min(_DEFAULT_MAX_COLUMNS, _DEFAULT_MAX_BYTES // (8 * max(n, 1)))


def _with_undetected_read(table: Table, terms: list[Term], members: BlockMembers) -> Table:
    for block, measured in zip(members.blocks, members.measured, strict=True):
        if block.preprocess or block.undetected:
            # "auto" would take Ct for logs, so there the words of qPCR are left to be refused.
            undetected = Undetected.of(block, takes_ct_words=block.preprocess != "auto")
            table = undetected.in_table(table, measured)
            if undetected.words:
                table = Undetected(undetected.words).in_table(table, columns_in(terms))
    return table


def _totals_among(swept: set[str], blocks: Sequence[Block], raw: RawValues) -> set[str]:
    """The columns that hold a total of the counts, which must not be counted as a gene."""
    return swept.intersection(
        total_name(block, blocks)
        for block, by_row in zip(blocks, raw.value_kinds, strict=True)
        if block.preprocess and KINDS.index(COUNTS) in by_row
    )


def _from_terms(
    table: Table,
    terms: list[Term],
    named: Collection[str],
    labels: "pd.Series[Any]",
    name: str,
    reading: Reading,
    listed: list[list[str]] | None,
    context: dict[str, Any],
    source: str,
) -> Dataset:
    """`named` are the columns that the user wrote out, and `listed` those of each block."""
    members = BlockMembers.of(reading.asked, listed, terms, reading.groups, reading.penalty_factor)
    others = members.beyond(terms) if terms else []
    swept, assay = set(columns_in(terms + others)).difference(named), None
    if isinstance(table, CellTable):
        assay = table.fitted_assay(columns := columns_in(terms + others))
        withheld = {name, *reading.reserved}.difference(columns) if swept else ()
        table.warn_of_shared_names(set(columns) - swept, withheld)
        if reading.use_raw is None:
            table.warn_of_revived(swept)
    read = set(columns_in(terms + others))
    lacks = _lacking([has_no_value(table, [n for n in own if n in read]) for own in listed or [[]]])
    table = _with_undetected_read(table, terms, members)
    others = [term for term in others if term[0] not in table.special]  # Steps read only numbers.
    study, had_terms = _study_column(reading, table.index, table), bool(terms)
    if identifiers := find_identifiers(table, swept.intersection(columns_in(terms))):
        terms = [term for term in terms if identifiers.isdisjoint(term)]
    x, plain_names, raw = _find_holes(table, terms + others, context, members, study, lacks)
    if empty := (raw.empty_columns & swept if reading.missing == "drop" else set()):
        _warn_of_empty(sorted(empty))
    if left_out := empty | _totals_among(swept, reading.asked, raw):
        terms, others = ([t for t in own if left_out.isdisjoint(t)] for own in (terms, others))
        x, plain_names, raw = _find_holes(table, terms + others, context, members, study, lacks)
    if had_terms and not terms:
        raise VDAError(_NO_PREDICTORS)
    weights, repeats = _read_weights(reading, table.index, table, len(terms))
    if lacks.any():
        read = set(columns_in(terms))
        is_read = np.array([not read.isdisjoint(own) for own in members.members])
        raw = _with_lacking_blocks(raw, lacks, is_read, reading)
    kept, omitted = _choose_rows(labels, name, table.index, weights, raw, reading.missing)
    rows = np.repeat(np.flatnonzero(kept), repeats[kept])
    classes = Classes.learn(name, labels.iloc[rows], reading.max_classes)
    limit = _column_limit(reading, len(table))
    design = Design.learn(terms, others, table, rows, context, source, limit, assay)
    if not design.encodings and design.terms == list(zip(plain_names)):
        x = rows_of(x, rows)
    else:
        x = design.build(table, rows, range(len(design.terms)))
        find_missing(x, design.column_names, table.index[rows])
    studies = Studies.of(study, rows, np.ones(len(rows), bool), table.index)
    blocks = members.placed(design, len(terms), raw.value_kinds, studies.examples)
    return Dataset(
        x=x,
        codes=classes.encode(labels.iloc[rows]),
        weights=weights[rows],
        origin=rows,
        row_names=table.index,
        table=table,
        design=design.first(len(terms)),
        source=design,
        blocks=[_with_totals_compared(block, table, x, rows) for block in blocks],
        classes=classes,
        omitted=omitted,
        studies=None if reading.study is None else studies,
        lacks=lacks[rows] if lacks[rows].any() else None,
    )


def _with_totals_compared(block: Block, table: Table, x: Any, rows: Ints) -> Block:
    """A column of totals is often from before the genes were filtered."""
    if COUNTS not in block.raw_kinds or block.total_name not in (table := annotations_of(table)):
        return block
    given = pd.to_numeric(table.column(block.total_name), errors="coerce").to_numpy(float)[rows]
    own = row_sums(x, is_in_blocks([block], x.shape[1]))
    return replace(block, has_other_totals=not np.allclose(given, own, rtol=_SAME_TOTAL))


def _listed_columns(table: Table, reading: Reading) -> list[list[str]] | None:
    """Those of each block. In an AnnData object, `.` then stands for any of obs among them too."""
    if reading.blocks is None:
        return None
    listed = read_members(reading.blocks, table.names, by_position=False)
    refuse_roles(reading.blocks, listed, [own for own in reading.by_row if isinstance(own, str)])
    if isinstance(table, CellTable):
        genes = set(table.genes)
        table.swept_obs = [name for names in listed for name in names if name not in genes]
    return listed


def column_named_by(given: Any, table: Table | None) -> str | None:
    """The column that an argument names, or that it is."""
    if isinstance(given, str):
        return given
    name = str(getattr(given, "name", None))
    if table is None or name not in annotations_of(table):
        return None
    is_same = (
        as_objects(annotations_of(table).column(name)).tolist()
        == as_objects(pd.Series(list(given))).tolist()
    )
    return name if is_same else None


def _named_columns(data: object, reading: Reading) -> Table:
    table = table_of(data, Assay.of(data, reading.layer, reading.use_raw))
    table.refuse_repeated(table.names)
    for given in reading.by_row:  # `study=data["study"]` means the same as `study="study"`.
        if (name := column_named_by(given, table)) is not None:
            reading.reserved.add(name)
    if reading.feature_names is not None:
        raise VDAError("feature_names is for a bare matrix, and this data has names. Leave it out.")
    return table


def _feature_names(given: Any, count: int) -> list[str]:
    if given is None:
        return [f"x{j}" for j in range(count)]
    if not pd.api.types.is_list_like(given, allow_sets=False) or len(given := list(given)) != count:
        raise VDAError(
            f"feature_names must list a name for each of X's {count:,} columns, in order."
        )
    names = [str(name) for name in given]
    if len(set(names)) < count:
        repeated = [name for name, times in Counter(names).items() if times > 1]
        raise VDAError(f"feature_names has {listing(repeated)} more than once. Make them distinct.")
    return names


def from_formula(
    text: str, data: object, reading: Reading, remembered: Mapping[str, Any]
) -> Dataset:
    """The formula's code sees the caller's names, after any `remembered` from an earlier fit."""
    table, namespace = (
        _named_columns(data, reading),
        ChainMap({**remembered}, cast(Any, caller_namespace())),
    )
    limit = _column_limit(reading, len(table))
    listed = _listed_columns(table, reading)
    formula = parse_formula(text, table, namespace, reading.reserved, limit)
    refuse_roles(reading.blocks, listed, columns_of(formula.response))
    if formula.has_dot and not formula.terms:
        raise VDAError(_NO_PREDICTORS)
    context = used_context([*formula.terms, (formula.response,)], namespace)
    labels, name = read_response(formula.response, table, context), label_of(formula.response)
    if not formula.terms:  # The baseline has no columns for the blocks and their steps.
        reading, listed = reading._replace(asked=[Block()]), None
    dataset = _from_terms(
        table, formula.terms, formula.named, labels, name, reading, listed, context, "formula"
    )
    return replace(dataset, response=formula.response, formula=text)


def from_matrix(data: object, y: object, reading: Reading) -> Dataset:
    if is_table(data):
        table = _named_columns(data, reading)
        labels = per_row("y", y, table.index, table)
        name = "y" if labels.name is None else str(labels.name)
        if (
            name in table.predictors
            and not isinstance(y, str)
            and table.column(name).tolist() == labels.tolist()
        ):
            raise VDAError(f"The response {name!r} is also a column of X. Drop it from X.")
        taken = reading.reserved | ({y} if isinstance(y, str) else set())
        listed = _listed_columns(table, reading)
        refuse_roles(reading.blocks, listed, [y] if isinstance(y, str) else ())
        terms: list[Term] = [(column,) for column in table.predictors if column not in taken]
        if not terms:
            raise VDAError(_NO_PREDICTORS)
        return _from_terms(table, terms, (), labels, name, reading, listed, {}, "frame")

    Assay.of(data, reading.layer, reading.use_raw)
    x = as_matrix(data)
    names = _feature_names(reading.feature_names, x.shape[1])
    if x.shape[1] == 0:
        raise VDAError("There are no predictors. X must have at least one column.")
    index = pd.RangeIndex(x.shape[0])
    labels = per_row("y", y, index, None, x.shape[1])
    weights, repeats = _read_weights(reading, labels.index, None, x.shape[1])
    name = "y" if labels.name is None else str(labels.name)
    design = Design(list(zip(names)), {}, {}, "array" if reading.feature_names is None else "frame")
    listed = None
    if reading.blocks is not None:
        listed = read_members(reading.blocks, names, by_position=True)
    members = BlockMembers.of(
        reading.asked, listed, design.terms, reading.groups, reading.penalty_factor
    )
    places = [np.flatnonzero(are_among(names, set(own))) for own in listed or ()]
    lacks = _lacking([is_all_missing(x[:, own]) for own in places or [np.arange(0)]])
    for block, measured in zip(members.blocks, members.measured, strict=True):
        if block.undetected:
            x = Undetected.of(block).in_matrix(x, np.flatnonzero(are_among(names, measured)))
    study = _study_column(reading, labels.index, None)
    lacking = list(zip(lacks.T, members.members, strict=True))
    asked = members.blocks, members.measured, pd.factorize(study)[0], lacking
    raw = RawValues.of(x, names, index, *asked)
    if reading.missing == "drop" and 0 < len(raw.empty_columns) < len(names):
        empty = [name for name in names if name in raw.empty_columns]
        _warn_of_empty(empty)
        is_kept = ~np.isin(names, empty)
        x, design = as_matrix(x[:, np.flatnonzero(is_kept)]), design.subset(is_kept)
        raw = RawValues.of(x, design.term_names, index, *asked)
    raw = _with_lacking_blocks(raw, lacks, np.ones(lacks.shape[1], bool), reading)
    kept, omitted = _choose_rows(labels, name, index, weights, raw, reading.missing)
    # Rows that are left out stay in the matrix, at weight 0, so that it need not be copied.
    origin = np.repeat(np.arange(len(kept)), np.where(kept, repeats, 1))
    x, weights, kept = rows_of(x, origin), np.where(kept, weights, 0.0)[origin], kept[origin]
    used = labels.iloc[origin[kept]]
    classes = Classes.learn(name, used, reading.max_classes)
    codes = np.zeros(len(kept), np.int64)
    codes[kept] = classes.encode(used)
    studies = Studies.of(study, origin, kept, index)
    return Dataset(
        x=x,
        codes=codes,
        weights=weights,
        origin=origin,
        row_names=labels.index,
        table=None,
        design=design,
        source=design,
        blocks=members.placed(design, len(design.terms), raw.value_kinds, studies.examples),
        classes=classes,
        omitted=omitted,
        studies=None if reading.study is None else studies,
        lacks=lacks[origin] if lacks[origin[kept]].any() else None,
    )
