"""A printable report, and how it is written as text, Markdown, LaTeX and HTML."""

import html
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from vdastat.report import latex

WIDTH = 96


@dataclass(frozen=True)
class Grid:
    """A table of finished text. Without a header it is a list of labelled facts."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    caption: str = ""
    align: str = "l"  # a letter for each column, l or r; the last letter repeats


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>&$|~#])", r"\\\1", text)


def _html(text: str) -> str:
    return html.escape(text, quote=False)


def _table(grid: Grid, style: str, escape: Callable[[str], str]) -> str:
    from tabulate import tabulate

    width = len(grid.header or grid.rows[0])
    letters = (grid.align + grid.align[-1] * width)[:width]
    header = grid.header or ([""] * width if style == "pipe" else [])
    return tabulate(
        [[escape(cell) for cell in row] for row in grid.rows],
        [escape(cell) for cell in header],
        tablefmt=style,
        colalign=["left" if letter == "l" else "right" for letter in letters],
        disable_numparse=True,
    )


class Report:
    """Prints as text, displays in notebooks, and converts to Markdown, LaTeX and HTML."""

    def __init__(self, title: str, blocks: Sequence[Grid | str]) -> None:
        self._title, self._blocks = title, blocks

    def summary(self) -> "Report":
        """The printable report alone.

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("tumor ~ .", datasets.load("khan"), n_terms=5)
            >>> test = datasets.load("khan_test")
            >>> report = fit.assess(test).summary()
        """
        return Report(self._title, self._blocks)

    def _parts(
        self, style: str, escape: Callable[[str], str], caption: str, paragraph: str
    ) -> list[str]:
        parts = []
        for block in self._blocks:
            if isinstance(block, str):
                parts.append(paragraph % escape(block))
            else:
                heading = caption % escape(block.caption) if block.caption else ""
                parts.append(heading + _table(block, style, escape))
        return parts

    def __str__(self) -> str:
        parts = [f"{self._title}\n{'=' * len(self._title)}"]
        for block in self._blocks:
            if isinstance(block, str):
                parts.append("\n".join(map(_wrapped, block.splitlines())))
            elif block.header:
                parts.append(f"{block.caption}\n{_table(block, 'simple', str)}".lstrip("\n"))
            else:
                indent = max(len(label) for label, _ in block.rows) + 3
                lines = [_wrapped(text, f"{label}:".ljust(indent)) for label, text in block.rows]
                parts.append("\n".join(lines))
        return parts[0] + "\n" + "\n\n".join(parts[1:])

    def __repr__(self) -> str:
        return str(self)

    def to_markdown(self) -> str:
        """The report as Markdown with pipe tables.

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("tumor ~ .", datasets.load("khan"), n_terms=5)
            >>> markdown = fit.summary().to_markdown()
        """
        parts = self._parts("pipe", _markdown, "**%s**\n\n", "%s")
        return "\n\n".join([f"### {_markdown(self._title)}", *parts]) + "\n"

    def to_latex(self) -> str:
        """The report as a LaTeX fragment that needs no packages.

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("tumor ~ .", datasets.load("khan"), n_terms=5)
            >>> latex = fit.summary().to_latex()
        """
        parts = self._parts("latex_raw", latex.escape, "\\textbf{%s}\\par\\noindent\n", "%s")
        # Facts are sentences, so their column has to wrap.
        parts = [
            part.replace("{tabular}{ll}", r"{tabular}{lp{0.72\linewidth}}", 1) for part in parts
        ]
        title = f"\\noindent\\textbf{{{latex.escape(self._title)}}}"
        return "\n\n\\medskip\\noindent\n".join([title, *parts]) + "\n"

    def to_html(self) -> str:
        """The report as an HTML fragment.

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("tumor ~ .", datasets.load("khan"), n_terms=5)
            >>> page = fit.summary().to_html()
        """
        parts = self._parts("unsafehtml", _html, "<p><b>%s</b></p>\n", "<p>%s</p>")
        body = "\n".join([f"<p><b>{_html(self._title)}</b></p>", *parts])
        body = re.sub("<(t[dh])>", r'<\1 style="text-align: left;">', body)
        # These classes keep MathJax away from names with dollar signs.
        return f'<div class="vdastat tex2jax_ignore mathjax_ignore">\n{body}\n</div>\n'

    def _repr_html_(self) -> str:
        return self.to_html()


def _wrapped(text: str, label: str = "") -> str:
    return textwrap.fill(
        text,
        WIDTH,
        initial_indent=label,
        subsequent_indent=" " * len(label),
        break_long_words=False,
        break_on_hyphens=False,
    )


def wrapped_sum(head: str, terms: Sequence[str]) -> str:
    """`head` and `terms` in lines that fit a screen, with no term split."""
    lines = [head]
    for term in terms:
        if len(lines[-1]) + 1 + len(term) > WIDTH:
            lines.append("   ")
        lines[-1] += f" {term}"
    return "\n".join(lines)
