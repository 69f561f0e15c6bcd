"""A scorer as a workbook of live formulas.

A row of the first sheet holds a case's answer, its hidden workings and its inputs, so rows can be
copied, sorted and deleted. A missing value is an error value among the workings.
"""

import io
from collections.abc import Sequence
from typing import Any

import xlsxwriter
from xlsxwriter.utility import xl_col_to_name, xl_range_abs

from vdastat.design.undetected import Undetected
from vdastat.errors import VDAError
from vdastat.io.export.blueprint import Blueprint
from vdastat.io.export.program import Language, Op

_MOST_COLUMNS = 16_384  # of a sheet
_LONGEST_FORMULA = 8_000
_MOST_CASES, _FEWEST_CASES = 200, 10
_MOST_FORMULAS = 50_000  # so that the file is quick to open
_HEADER = 3  # rows above the first case
_ROW = "#"  # stands for a case's row in a formula
_ENTRY = {"bg_color": "#FFFBE6", "align": "center", "border": 1, "border_color": "#DDD8C0"}
_STYLES = {
    "title": {"bold": True, "font_size": 14},
    "head": {"bold": True, "bg_color": "#1F3864", "font_color": "white", "align": "center"},
    "class": {"bold": True, "bg_color": "#EEF2F8", "align": "center"},
    "share": {"bg_color": "#EEF2F8", "align": "center", "num_format": "0.000"},
    "problem": {"bg_color": "#EEF2F8", "font_color": "#B00020", "shrink": True},
    "number": _ENTRY,
    "text": _ENTRY | {"num_format": "@"},
    "note": {"text_wrap": True, "valign": "top"},
    "plain": {},
}


def write_workbook(scorer: Blueprint) -> bytes:
    if not scorer.terms:
        raise VDAError(
            "This model uses no column, so a workbook would have nothing to fill in. Export it "
            "as .R or .py, or choose a larger model with fit.at()."
        )
    with xlsxwriter.Workbook(file := io.BytesIO(), {"in_memory": True}) as book:
        writer = _BookWriter(scorer, book)
        writer.write_cases()
        writer.write_model()
    return file.getvalue()


_TEMPLATES = {
    **{sign: f"(({{0}}{sign}{{1}})*1)" for sign in ("<", "<=", ">", ">=")},
    **{sign: f"({{0}}{sign}{{1}})" for sign in "+-*/"},
    "==": "(({0}={1})*1)",
    "!=": "(({0}<>{1})*1)",
    "power": "POWER({0},{1})",
    "log": "LN({0})",
    "exp": "EXP({0})",
    "abs": "ABS({0})",
    "none": "NA()",
    "fill": "IFERROR({0},{1})",
    "missing": "(ISERROR({0})*1)",
    "if": "IF({0}<>0,{1},{2})",
    "match": "MATCH({0},{1},0)",
    "pick": "INDEX({1},1,{0})",
    "count_up_to": "IFERROR(MATCH({0},{1},1),0)",
    "row_share": "SUMPRODUCT(ISNUMBER({0})*{1})",
    "row_sum": "SUMPRODUCT({0},{1})",
    "row_min": "MIN({0},0)",
    "row_max": "MAX({0},0)",
    "row_is_whole": "((SUM(IF(ISNUMBER({0}),{0}-INT({0}),0))=0)*1)",  # This needs an array formula.
    "row_mean": "AVERAGE({0})",
    "row_sd": "STDEVP({0})",
    "row_is_flat": "((MAX({0})=MIN({0}))*1)",
    # The test spares empty rows the work.
    "row_rank": "IF(ISERROR({1}),NA(),SUMPRODUCT(ISNUMBER({0})*(({0}<{1})+({0}<={1})))/2)",
}


def _cells(columns: Sequence[int], row: object = _ROW) -> str:
    first, last = (f"${xl_col_to_name(j)}{row}" for j in (columns[0], columns[-1]))
    return first if first == last else f"{first}:{last}"


class _BookWriter:
    def __init__(self, scorer: Blueprint, book: Any) -> None:
        self.scorer, self.program = scorer, scorer.program
        self.styles = {name: book.add_format(style) for name, style in _STYLES.items()}
        self.cases, self.model, self.about, self.lists = map(
            book.add_worksheet, ("Cases", "Model", "About", "Lists")
        )
        self.ranges: dict[tuple[Any, ...], str] = {}
        self.end = 2  # after the case's name and its class
        k = len(scorer.classes)
        self.shares, self.problem, self.wrong = self._take(k), self._take(1), self._take(1)
        self.steps = self._take(len(self.program.steps))
        self.checks = self._take(len(self.program.checks) + len(self.program.failures) + 1)
        self.terms, self.scores = self._take(len(scorer.terms)), self._take(k)
        self.losses = self._take(0 if scorer.rule.cost_matrix is None else k)
        self.totals = self._take(len(scorer.rule.parents))
        self.inputs = self._take(len(self.program.inputs))
        self.places = dict(zip(self.program.inputs, self.inputs, strict=True))
        if self.end > _MOST_COLUMNS:
            raise VDAError(
                f"The workbook would need {self.end:,} columns, and a sheet has {_MOST_COLUMNS:,}. "
                "Export it as .R or .py, or fit a panel with n_terms=; if it is to be normalised, "
                "normalize='ratio' needs only the panel's own columns."
            )

    def _take(self, count: int) -> range:
        self.end += count
        return range(self.end - count, self.end)

    def _put(self, sheet: Any, row: int, column: int, value: Any, style: str = "plain") -> None:
        """Never by `write`, which takes some text for a formula or a link."""
        look = self.styles[style]
        if not isinstance(value, str):
            sheet.write_number(row, column, float(value), look)
        elif value.startswith("<r>"):  # XlsxWriter would take it for markup
            sheet.write_rich_string(row, column, value[0], self.styles["plain"], value[1:], look)
        else:
            sheet.write_string(row, column, value, look)

    def _list(self, values: Sequence[Any]) -> str:
        """The cells that hold `values`."""
        if (key := tuple(values)) not in self.ranges:
            row = len(self.ranges)
            for column, value in enumerate(values):
                self._put(self.lists, row, column, value)
            self.ranges[key] = "Lists!" + xl_range_abs(row, 0, row, len(values) - 1)
        return self.ranges[key]

    def _input(self, name: str) -> str:
        cell = _cells([self.places[name]])
        if not self.program.inputs[name].is_text:
            value, undetected = (
                f"IF(ISBLANK({cell}),NA(),{cell}*1)",
                self.program.undetected_in(name),
            )
            if not (
                undetected.codes or undetected.is_zero
            ):  # A word is then missing, as any text is.
                return value
            stand_in = 0 if undetected.is_zero else "NA()"
            return f"IF({self._is_undetected(cell, undetected)},{stand_in},{value})"
        # MATCH would ignore case, and read * and ? as wildcards.
        texts = self.program.texts or {" ": 0}
        known, codes = self._list(list(texts)), self._list(list(texts.values()))
        return f'IF(TRIM({cell})="",NA(),SUMPRODUCT(EXACT({cell},{known})*{codes}))'

    def _is_undetected(self, cells: str, undetected: Undetected) -> str:
        known = self._list([*undetected.words, *undetected.codes])
        has_no_wildcard = f'ISERROR(FIND("*",{cells}))*ISERROR(FIND("?",{cells}))'
        return f"(ISNUMBER(MATCH({cells},{known},0))*{has_no_wildcard})"

    def _wrong_input(self) -> str:
        """The number of the last input that holds what it cannot, or else 0."""
        program, given = self.program, _cells(self.inputs)
        known = list(program.inputs.values())
        # 0 takes numbers, 1 also TRUE and FALSE, and 2 text.
        takes = self._list([2 if each.is_text else int(not each.is_measurement) for each in known])
        low, high = (self._list([each.limits[end] for each in known]) for end in (0, 1))
        fits = (
            f"ISBLANK({given})+ISNUMBER({given})*({takes}<2)*({given}>={low})*({given}<={high})"
            f"+ISLOGICAL({given})*({takes}=1)+ISTEXT({given})*({takes}=2)"
        )
        ways = [program.undetected_in(name) for name in program.inputs]
        for way in {id(way): way for way in ways if way.words or way.codes}.values():
            fits += (
                f"+{self._is_undetected(given, way)}*{self._list([int(w is way) for w in ways])}"
            )
        return f"SUMPRODUCT(MAX(({fits}=0)*{self._list(range(1, len(known) + 1))}))"

    def _workings(self) -> list[tuple[str, str]]:
        """The heading and formula of each hidden column."""
        scorer, program = self.scorer, self.program
        rows = {i: v.arguments for i, (_, v) in enumerate(program.steps, 1) if v.name == "row"}
        # AVERAGE skips text but fails on an error, so a missing value in a row is kept as "".
        in_rows = {
            each.arguments[0] for row in rows.values() for each in row if each.name == "step"
        }

        def place_of(member: Op) -> int:
            key = member.arguments[0]
            return self.places[key] if member.name == "input" else self.steps[key - 1]

        def step(i: int) -> str:
            if i in rows:
                return _cells([place_of(rows[i][0]), place_of(rows[i][-1])])
            return ("({}*1)" if i in in_rows else "{}").format(_cells([self.steps[i - 1]]))

        spell = Language(_TEMPLATES, self._input, step, self._list).spell
        columns = [("input of the wrong kind", self._wrong_input())]
        for i, (label, value) in enumerate(program.steps, 1):
            formula = "0" if i in rows else spell(value)  # A row is only a range of other cells.
            columns.append((label, f'IFERROR({formula},"")' if i in in_rows else formula))
        columns += [(message, spell(is_due)) for message, is_due in program.checks]
        failure = "Nothing was measured in some block, or its total is missing."
        columns += [(failure, spell(has_failed)) for has_failed in program.failures]
        columns.append(("A needed value is missing.", f"ISERROR(SUM({_cells(self.terms)}))*1"))
        for row, (label, value) in enumerate(scorer.terms, 3):
            columns.append((f"{label}, centred", f"{spell(value)}-Model!$B${row}"))
        for j, label in enumerate(scorer.classes, 2):
            slopes = "Model!" + xl_range_abs(2, j, len(self.terms) + 1, j)
            total = f"SUMPRODUCT(MMULT({_cells(self.terms)},{slopes}))"
            columns.append((f"score of {label}", f"Model!{_cells([j], '$2')}+{total}"))
        costs, shares = scorer.rule.cost_matrix, _cells(self.shares)
        for label, own in zip(scorer.classes, [] if costs is None else costs.T, strict=False):
            columns.append((f"cost of {label}", f"SUMPRODUCT({shares},{self._list(list(own))})"))
        for label, own in zip(scorer.rule.parents, scorer.rule.membership, strict=True):
            columns.append(
                (f"probability of {label}", f"SUMPRODUCT({shares},{self._list(list(own))})")
            )
        return columns

    def _call(self) -> str:
        """As `CallRule.calls` makes it."""
        rule, scores = self.scorer.rule, _cells(self.scores)
        best = f"MATCH(MAX({scores}),{scores},0)"
        if self.losses:
            best = f"MATCH(MIN({_cells(self.losses)}),{_cells(self.losses)},0)"
        call, otherwise = f"INDEX({_cells(self.shares, f'${_HEADER}')},1,{best})", '""'
        if rule.min_probability is None:
            return call
        least = f"{rule.least_probability:.17G}"
        if rule.parents:
            totals, names = _cells(self.totals), self._list([str(each) for each in rule.parents])
            parent = f"INDEX({names},1,MATCH(MAX({totals}),{totals},0))"
            otherwise = f'IF(MAX({totals})>={least},{parent},"")'
        return f"IF(INDEX({_cells(self.shares)},1,{best})>={least},{call},{otherwise})"

    def _answers(self) -> list[tuple[str, str, str]]:
        """The heading, formula and style of the class, the probabilities and the problem."""
        scorer, top = self.scorer, f"${_HEADER}"
        scores, wrong = _cells(self.scores), _cells(self.wrong)
        is_empty = f"COUNTA({_cells(self.inputs)})=0"
        answer = f'IF(OR({is_empty},{_cells(self.problem)}<>""),"",{{}})'.format
        columns = [("Class", answer(self._call()), "class")]
        for label, j in zip(scorer.classes, self.scores, strict=True):
            share = f"EXP({_cells([j])}-MAX({scores}))/SUMPRODUCT(EXP({scores}-MAX({scores})))"
            if scorer.floor:
                share = f"{scorer.floor:.17G}+{1 - scorer.floor * len(self.scores):.17G}*{share}"
            columns.append((label, answer(share), "share"))
        demands = [
            f"{name!r} must hold {'text' if each.is_text else 'a number'}"
            f"{each.limits_text}, or be empty."
            for name, each in self.program.inputs.items()
        ]
        failed = f"INDEX({_cells(self.checks, top)},1,MATCH(1,{_cells(self.checks)},0))"
        problem = f'IF({wrong}>0,INDEX({self._list(demands)},1,{wrong}),IFERROR({failed},""))'
        return [*columns, ("Problem", f'IF({is_empty},"",{problem})', "problem")]

    def write_cases(self) -> None:
        sheet = self.cases
        columns = [*self._answers(), *((*pair, "plain") for pair in self._workings())]
        n_cases = min(max(_MOST_FORMULAS // len(columns), _FEWEST_CASES), _MOST_CASES)
        rows = range(_HEADER, _HEADER + n_cases)
        self._put(sheet, 0, 0, "Enter one case to a row, in the yellow cells", "title")
        self._put(sheet, 1, self.shares[0], "Probability of each class")
        if self.scorer.rule.may_abstain:
            self._put(sheet, 1, 0, "An empty class is no call")
        self._put(sheet, _HEADER - 1, 0, "Case", "head")
        self._put(sheet, _HEADER, 0, "Example")
        sheet.set_column(0, 0, 12)
        for j, (heading, formula, style) in enumerate(columns, 1):
            if len(formula) > _LONGEST_FORMULA:
                raise VDAError(f"{heading!r} is too long for a cell. Export it as .R or .py.")
            self._put(sheet, _HEADER - 1, j, heading, "head")
            width = {
                "class": _width([*self.scorer.classes, *self.scorer.rule.parents]),
                "problem": 44,
            }.get(style, _width([heading]))
            sheet.set_column(
                j, j, width, None, {"level": 1, "hidden": True} if style == "plain" else {}
            )
            for row in rows:  # with no stored result, which a reader might show and not work out
                own = formula.replace(_ROW, str(row + 1))
                own = f"{{={own}}}" if "SUM(IF(" in own else own
                sheet.write_formula(row, j, own, self.styles[style], "")
        for name, j in self.places.items():
            self._write_input(name, j, rows)
        sheet.freeze_panes(_HEADER, 2)

    def _write_input(self, name: str, j: int, rows: range) -> None:
        sheet, known = self.cases, self.program.inputs[name]
        style = "text" if known.is_text else "number"
        self._put(sheet, _HEADER - 1, j, name, "head")
        sheet.set_column(j, j, _width([name, *known.levels]))
        for row in rows:
            sheet.write_blank(row, j, None, self.styles[style])
        if known.levels:
            choices = {"validate": "list", "source": "=" + self._list(known.levels)}
            sheet.data_validation(rows[0], j, rows[-1], j, choices)
            example = known.levels[0]
        elif known.is_text:
            example = next(iter(self.program.texts), "text")
        else:
            usual = self.scorer.examples.get(name, 1) if known.example is None else known.example
            example = float(f"{usual:.4g}")
        self._put(sheet, rows[0], j, example, style)

    def write_model(self) -> None:
        scorer, sheet = self.scorer, self.model
        for j, heading in enumerate(["Term", "Training mean", *scorer.classes]):
            self._put(sheet, 0, j, heading, "head")
        labels = ["Score at the means", *(label for label, _ in scorer.terms)]
        for row, (label, values) in enumerate(
            zip(labels, [scorer.at_means, *scorer.slopes], strict=True), 1
        ):
            self._put(sheet, row, 0, label)
            for j, value in enumerate(values, 2):
                self._put(sheet, row, j, value)
        sheet.write_column(2, 1, scorer.means.tolist())
        sheet.set_column(0, 0, _width(labels))
        sheet.set_column(1, len(scorer.classes) + 1, _width(["Training mean", *scorer.classes]))
        sheet.freeze_panes(1, 1)
        notes = [
            *scorer.notes,
            "The example is made up, of training means where the model holds them. Type over it.",
            "Paste values in the order of the headings. Leave the cell of a missing value empty.",
            "For more cases, copy a whole row downwards: its workings are in hidden columns.",
            "A class's score is its score at the means, plus each slope in Model times the term's "
            "distance from its training mean. Lists holds the levels and other constants.",
        ]
        self.about.set_column(0, 0, 100)
        for row, note in enumerate(notes):
            self._put(self.about, row, 0, note, "note")


def _width(values: Sequence[Any]) -> int:
    return min(max(10, *(len(str(value)) + 3 for value in values)), 40)
