"""Whatever was passed as `data`, as named columns addressed by position."""

import os
import sys
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Ints
from vdastat.design.arrays import rows_of, side_by_side
from vdastat.errors import ALL, VDAError, listing, name_suggestion


def is_anndata(data: object) -> bool:
    return "anndata" in sys.modules and isinstance(data, sys.modules["anndata"].AnnData)


def is_table(data: object) -> bool:
    """Whether `data` has named columns, as opposed to being a bare matrix."""
    if is_anndata(data) or isinstance(data, Table):
        return True
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None
    if hasattr(data, "nnz"):  # a DOK matrix is a dict
        return False
    named = isinstance(data, pd.DataFrame | pd.Series | Mapping | str | bytes | os.PathLike)
    return named or hasattr(data, "to_pandas") or hasattr(data, "collect")


def _as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | bytes | os.PathLike):
        raise VDAError(
            f"data is the path {os.fspath(data)!r}, not a table. "
            "Read it first, for example with pandas.read_csv, and pass the result."
        )
    if isinstance(data, pd.Series):  # one row, as `frame.iloc[0]` gives it
        return data.to_frame().T
    if not is_table(data):
        raise VDAError(
            f"data must be a data frame or a dict of columns, not {type(data).__name__}. "
            "To fit from an array, use vda_matrix(X, y)."
        )
    if hasattr(data, "collect"):
        raise VDAError("data is a lazy frame. Call its collect() and pass the result.")
    if hasattr(data, "to_pandas"):
        try:
            return pd.DataFrame(data.to_pandas())
        except ImportError:  # polars without pyarrow
            data = data.to_dict(as_series=False)
    if isinstance(data, Mapping):
        lengths = {
            name: len(values) for name, values in data.items() if pd.api.types.is_list_like(values)
        }
        if not lengths:
            return pd.DataFrame([data])
        usual = Counter(lengths.values()).most_common(1)[0][0]
        for name, length in lengths.items():
            if length != usual:
                raise VDAError(
                    f"Column {name!r} has {length} values and others have {usual}. "
                    "Give every column one value per row."
                )
        data = dict(data)
    try:
        return pd.DataFrame(data)
    except ValueError as error:
        raise VDAError(f"data does not make a table: {error}. Give one value per row.") from error


class Table:
    """A read-only view of a frame, whose columns go by their names as text."""

    _duplicate_remedy = "Rename or drop the extra columns."

    def __init__(self, data: object) -> None:
        self.frame = _as_frame(data)
        self.index = self.frame.index
        self._name_columns(
            [str(n) for n in self.frame.columns.tolist()], self.frame.dtypes.tolist()
        )

    def _name_columns(self, names: list[str], dtypes: list[Any]) -> None:
        self.names, self.dtypes = names, dtypes
        self._positions = {name: position for position, name in enumerate(self.names)}
        self.repeated: list[str] = []
        if len(self._positions) < len(self.names):
            self.repeated = [name for name, count in Counter(self.names).items() if count > 1]

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, name: object) -> bool:
        return name in self._positions

    def refuse_repeated(self, names: Iterable[str]) -> None:
        if self.repeated and (clashes := sorted(set(self.repeated).intersection(names))):
            raise VDAError(f"Duplicate column names: {listing(clashes)}. {self._duplicate_remedy}")

    def positions(
        self, names: Sequence[str], role: str = "Column", *, typed: bool = True
    ) -> list[int]:
        """Where `names` are. They were `typed` by the user, or else come from a fitted model."""
        self.refuse_repeated(names)
        if absent := [name for name in names if name not in self._positions]:
            verb, hint = "is" if len(absent) == 1 else "are", self._hint(absent, typed)
            if absent[0] in self.index:
                hint = " It names a row. If the cases are in columns, transpose the data: data.T."
            raise VDAError(f"{role} {listing(absent, ALL)} {verb} not in the data.{hint}")
        return [self._positions[name] for name in names]

    def _hint(self, absent: list[str], typed: bool) -> str:
        return name_suggestion(absent[0], self.names, typos=typed) or (
            f" The data has {listing(self.names)}."
            if typed
            else " The model needs it; add it, or fit again without it."
        )

    def column(self, name: str, role: str = "Column") -> "pd.Series[Any]":
        return self.frame.iloc[:, self.positions([name], role)[0]]

    def numeric_block(self, names: Sequence[str], rows: Ints) -> Any:
        """Plain columns as one matrix, in their own type; sparse if any of them is."""
        positions = self.positions(names)
        dtypes = [self.dtypes[position] for position in positions]
        kinds = {id(dtype): dtype for dtype in dtypes}
        sparse = {
            key for key, d in kinds.items() if isinstance(d, pd.SparseDtype) and d.fill_value == 0
        }
        if sparse:
            is_sparse = np.array([id(dtype) in sparse for dtype in dtypes])
            chosen = np.array(positions)
            blocks = [self.frame.iloc[:, chosen[is_sparse]].sparse.to_coo().tocsc()]
            blocks.append(self.frame.iloc[:, chosen[~is_sparse]].to_numpy(float))
            x = side_by_side(
                blocks[: 1 + (~is_sparse).any()], np.argsort(~is_sparse, kind="stable")
            )
        else:
            types = {getattr(dtype, "subtype", dtype) for dtype in kinds.values()}
            x = self.frame.iloc[:, np.array(positions, int)].to_numpy(
                np.result_type(*types) if types else float
            )
        return rows_of(x, rows)

    def with_columns(self, values: Mapping[str, Any]) -> "Table":
        """A table with other values in some columns. The user's frame stays as it is."""
        changed = dict(zip(self.positions(list(values)), values.values(), strict=True))
        columns = {j: changed.get(j, own.array) for j, (_, own) in enumerate(self.frame.items())}
        return Table(pd.DataFrame(columns, self.index).set_axis(self.frame.columns, axis=1))

    def matrix(self) -> Any:
        """The predictors by position, whatever they hold."""
        return self.frame.to_numpy()

    @property
    def predictors(self) -> list[str]:
        """The columns that `.` may stand for."""
        return self.names

    @cached_property
    def special(self) -> set[str]:
        """The columns that need inspecting: all but NumPy numbers and sparse numbers."""
        kinds = {id(dtype): dtype for dtype in self.dtypes}
        odd = {
            key
            for key, dtype in kinds.items()
            if not (isinstance(dtype, np.dtype | pd.SparseDtype) and dtype.kind in "biuf")
        }
        return {
            name for name, dtype in zip(self.names, self.dtypes, strict=True) if id(dtype) in odd
        }
