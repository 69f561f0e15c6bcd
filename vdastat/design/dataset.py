"""From a call's data to the rows, columns, classes and weights that are fitted."""

from collections import ChainMap, Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from vdastat.array_types import Array, Bools, Floats, Ints
from vdastat.design.alignment import per_row
from vdastat.design.arrays import as_matrix, find_missing, rows_of
from vdastat.design.assay import Assay
from vdastat.design.cells import CellTable, annotations_of, table_of
from vdastat.design.columns import as_objects
from vdastat.design.encoding import Encoder
from vdastat.design.expression import Expression, caller_namespace, handles_missing
from vdastat.design.formula import Atom, Term, columns_in, label_of, parse_formula
from vdastat.design.groups import unpenalised_names
from vdastat.design.identifiers import find_identifiers, warn_of_giveaways
from vdastat.design.raw_values import RawValues
from vdastat.design.response import Classes, read_response
from vdastat.design.table import Table, is_table
from vdastat.design.terms import Design, used_context
from vdastat.design.undetected import with_words_as_missing
from vdastat.design.value_kinds import CT, INTENSITIES
from vdastat.design.weighting import read_frequencies, read_weights
from vdastat.errors import VDAError, listing, warn

_DEFAULT_MAX_COLUMNS = 100_000
_DEFAULT_MAX_BYTES = 2_000_000_000
_HEAVY_LOSS = 0.1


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
    preprocess: str | None
    study: Any
    groups: Any
    penalty_factor: Any
    by_row: tuple[Any, ...]  # all the options that can be columns
    reserved: set[str]  # columns that serve as options, and so stay out of `.`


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
    design: Design
    classes: Classes
    omitted: Omitted
    kinds: Array  # as in `RawValues`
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


def _choose_rows(
    labels: "pd.Series[Any]",
    name: str,
    weights: Floats,
    raw: RawValues,
    counts: Mapping[str, int],
    missing: str,
) -> tuple[Bools, Omitted]:
    """Which rows to fit, given those with holes and the missing `counts` by column."""
    if len(labels) == 0:
        raise VDAError("The data has no rows.")
    holes, unlabelled, unweighted = raw.holes, pd.isna(as_objects(labels)), np.isnan(weights)
    costs = Counter({} if missing == "impute" else counts)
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
    if not kept.any():
        raise VDAError(f"No row is left to fit: {report}{to_impute}")
    emptied = ""
    if not kept.all() and (gone := _classes_lost(labels, kept, ~unlabelled)):
        emptied = f" No row of class {listing(gone)} is left, so the model cannot predict it."
    if lost.any():
        is_heavy = lost.mean() >= _HEAVY_LOSS or emptied
        warn(f"{report} They were dropped.{emptied}{to_impute if is_heavy else ''}")
    elif emptied:
        warn(f"{'Rows of weight 0 take no part.' * bool(n_weightless)}{emptied}".strip())
    return kept, omitted


def _classes_lost(labels: "pd.Series[Any]", kept: Bools, is_labelled: Bools) -> list[Any]:
    left = set(labels[kept].astype(str))
    dropped = labels[is_labelled & ~kept]
    return list({str(label): label for label in dropped if str(label) not in left}.values())


def _warn_of_empty(names: Collection[str]) -> None:
    warn(
        f"Left out {listing(names)}: every value is missing. Drop it from the data to silence this."
    )


def _raw_values(
    x: Any,
    names: list[str],
    terms: list[Term],
    table: Table | None,
    index: "pd.Index[Any]",
    reading: Reading,
) -> RawValues:
    """`x` holds the plain columns that are `names`. Its measurements are the penalised terms."""
    study = np.zeros(len(index), np.int64)
    if reading.study is not None:
        study = pd.factorize(study_column(reading.study, index, table))[0]
    labels = names if terms == list(zip(names)) else [":".join(map(label_of, t)) for t in terms]
    measured = set(labels) - unpenalised_names(labels, reading.groups, reading.penalty_factor)
    is_measurement = np.array([name in measured for name in names], bool)
    index = index if table is not None else pd.RangeIndex(len(index))
    return RawValues.of(x, names, index, is_measurement, reading.preprocess, study)


def study_column(given: Any, index: "pd.Index[Any]", table: Table | None) -> Array:
    return as_objects(per_row("study", given, index, table))


def _find_holes(
    table: Table, terms: list[Term], context: dict[str, Any], reading: Reading
) -> tuple[Any, list[str], RawValues, dict[str, int]]:
    """The plain columns as a matrix, their names, the incomplete rows, and counts by column."""
    atoms = {atom for term in terms for atom in term if isinstance(atom, Expression)}
    coping = {atom for atom in atoms if handles_missing(atom, context)}
    columns = columns_in(
        [tuple(a for a in t if a not in coping) for t in terms] if coping else terms
    )
    plain_names = [column for column in columns if column not in table.special]
    block = table.numeric_block(plain_names, np.arange(len(table)))
    raw = _raw_values(block, plain_names, terms, table, table.index, reading)
    holes, counts = raw.holes, raw.by_name(plain_names)
    encoder = Encoder(table, np.arange(len(table)), context)
    others: list[Atom] = [column for column in columns if column in table.special]
    if raw.is_converted:  # Code and interactions take a column as it is, holes and all.
        others += columns_in(
            [t for t in terms if coping.isdisjoint(t) and (len(t) > 1 or t[0] in atoms)]
        )
    for atom in [*others, *sorted(coping, key=label_of)]:
        absent = encoder.missing_rows(atom)
        holes, counts[label_of(atom)] = holes | absent, int(absent.sum())
    return block, plain_names, replace(raw, holes=holes), counts


def _column_limit(reading: Reading, n: int) -> int:
    return reading.max_columns or min(_DEFAULT_MAX_COLUMNS, _DEFAULT_MAX_BYTES // (8 * max(n, 1)))


def _from_terms(
    table: Table,
    terms: list[Term],
    named: Collection[str],
    labels: "pd.Series[Any]",
    name: str,
    reading: Reading,
    context: dict[str, Any],
    source: str,
    is_baseline: bool = False,
) -> Dataset:
    swept = set(columns_in(terms)).difference(named)
    assay = None
    if isinstance(table, CellTable):
        assay = table.fitted_assay(columns := columns_in(terms))
        withheld = {name, *reading.reserved}.difference(columns) if swept else ()
        table.warn_of_shared_names(set(columns) - swept, withheld)
        if reading.use_raw is None:
            table.warn_of_revived(swept)
    if reading.preprocess in (INTENSITIES, CT, "auto"):
        table = with_words_as_missing(table, columns_in(terms), reading.preprocess != "auto")
    if identifiers := find_identifiers(table, swept):
        terms = [term for term in terms if identifiers.isdisjoint(term)]
    block, plain_names, raw, counts = _find_holes(table, terms, context, reading)
    empty = {name for name, count in counts.items() if count == len(table) > 0} & swept
    if empty and reading.missing == "drop":
        _warn_of_empty(sorted(empty))
        terms = [term for term in terms if empty.isdisjoint(term)]
        block, plain_names, raw, counts = _find_holes(table, terms, context, reading)
    if not (terms or is_baseline):
        raise VDAError("There are no predictors. Give at least one column besides the class.")
    weights, repeats = _read_weights(reading, table.index, table, len(terms))
    kept, omitted = _choose_rows(labels, name, weights, raw, counts, reading.missing)
    rows = np.repeat(np.flatnonzero(kept), repeats[kept])
    classes = Classes.learn(name, labels.iloc[rows], reading.max_classes)
    design = Design.learn(
        terms, table, rows, context, source, _column_limit(reading, len(table)), assay
    )
    if not design.encodings and terms == list(zip(plain_names)):
        x = rows_of(block, rows)
    else:
        x = design.build(table, rows, range(len(terms)))
        find_missing(x, design.column_names, table.index[rows])
    codes = classes.encode(labels.iloc[rows])
    is_known = reading.cv_groups is not None or reading.freq_weights is not None
    warn_of_giveaways(table, design, rows, codes, is_known)
    return Dataset(
        x, codes, weights[rows], rows, table.index, table, design, classes, omitted, raw.kinds[rows]
    )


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
    formula = parse_formula(text, table, namespace, reading.reserved, limit)
    context = used_context([*formula.terms, (formula.response,)], namespace)
    labels, name = read_response(formula.response, table, context), label_of(formula.response)
    is_baseline = not (formula.terms or formula.has_dot)
    dataset = _from_terms(
        table, formula.terms, formula.named, labels, name, reading, context, "formula", is_baseline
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
        terms: list[Term] = [(column,) for column in table.predictors if column not in taken]
        return _from_terms(table, terms, (), labels, name, reading, {}, "frame")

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
    raw = _raw_values(x, names, design.terms, None, labels.index, reading)
    is_empty = raw.n_holes == max(len(index), 1)
    if reading.missing == "drop" and is_empty.any() and not is_empty.all():
        _warn_of_empty([names[j] for j in np.flatnonzero(is_empty)])
        x, design = as_matrix(x[:, np.flatnonzero(~is_empty)]), design.subset(~is_empty)
        raw = _raw_values(x, design.term_names, design.terms, None, labels.index, reading)
    kept, omitted = _choose_rows(
        labels, name, weights, raw, raw.by_name(design.term_names), reading.missing
    )
    # Rows that are left out stay in the matrix, at weight 0, so that it need not be copied.
    origin = np.repeat(np.arange(len(kept)), np.where(kept, repeats, 1))
    x, weights, kept = rows_of(x, origin), np.where(kept, weights, 0.0)[origin], kept[origin]
    used = labels.iloc[origin[kept]]
    classes = Classes.learn(name, used, reading.max_classes)
    codes = np.zeros(len(kept), np.int64)
    codes[kept] = classes.encode(used)
    return Dataset(
        x, codes, weights, origin, labels.index, None, design, classes, omitted, raw.kinds[origin]
    )
