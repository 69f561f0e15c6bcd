"""What the R and Python scripts share: laying out a scorer's numbers and steps."""

import textwrap
from collections.abc import Callable, Iterable
from string import Template
from typing import Any

from vdastat.io.export.blueprint import Blueprint
from vdastat.io.export.program import Language, Op

_MOST_SHOWN = 5  # values, in an error about them


def comment(text: str) -> str:
    """On one line and in ASCII, so that no name can end a comment."""
    return "# " + text.encode("unicode_escape").decode()


def script(
    scorer: Blueprint,
    template: str,
    language: Language,
    quote: Callable[[str], str],
    assign: str,
    record: Callable[[dict[str, Any]], str],
) -> bytes:
    """Fill `template`, whose lists stand on lines of their own.

    `record` writes some named numbers, texts and lists of them.
    """
    program, spell = scorer.program, language.spell

    def lines(items: Iterable[tuple[str, str | None]]) -> str:
        """With commas between them, since R takes none after the last."""
        pairs = list(items)
        return "\n".join(
            f"        {code}{',' if i < len(pairs) else ''}"
            + (f"  {comment(label)}" if label else "")
            for i, (code, label) in enumerate(pairs, 1)
        )

    def texts(values: Iterable[Any]) -> str:
        return lines((quote(value), None) for value in values)

    def check(message: str, is_due: Op) -> str:
        texts = map(quote, [message, *program.inputs_of(is_due)[:_MOST_SHOWN]])
        return f"    check({', '.join([spell(is_due), *texts])})"

    def reading(name: str) -> dict[str, Any]:
        """How an input is read."""
        known, undetected = program.inputs[name], program.undetected_in(name)
        return {
            "is_text": known.is_text,
            "is_optional": known.is_optional,
            "limits": list(known.limits),
            "limits_text": known.limits_text,
            "words": list(undetected.words),
            "codes": list(undetected.codes),
            "is_zero": undetected.is_zero,
        }

    readings, rule = [record(reading(name)) for name in program.inputs], scorer.rule
    distinct = list(dict.fromkeys(readings))
    costs = [] if rule.cost_matrix is None else list(rule.cost_matrix.T)
    steps = [
        f"    {language.step(i)} {assign} {spell(value)}  {comment(label)}"
        for i, (label, value) in enumerate(program.steps, 1)
    ]
    fields = {
        "notes": "\n".join("\n# ".join(textwrap.wrap(comment(note), 96)) for note in scorer.notes),
        "classes": texts(scorer.classes),
        "inputs": lines((quote(name), language.input(name)) for name in program.inputs),
        "readings": lines((each, None) for each in distinct),
        "reading_of_input": spell([distinct.index(each) + 1 for each in readings]),
        "texts": texts(program.texts),
        "steps": "\n".join(steps),
        "checks": "\n".join(check(*each) for each in program.checks),
        "terms": lines((spell(value), label) for label, value in scorer.terms),
        "table": lines(
            (spell([mean, *slopes]), label)
            for (label, _), mean, slopes in zip(
                scorer.terms, scorer.means, scorer.slopes, strict=True
            )
        ),
        "at_means": spell(list(scorer.at_means)),
        "costs": lines((spell(list(column)), None) for column in costs),
        "least_probability": spell(rule.least_probability),
        "parents": texts(map(str, rule.parents)),
        "members": lines((spell(list(row)), None) for row in rule.membership),
        "floor": spell(scorer.floor),
    }
    return Template(template).substitute(fields).encode("ascii")


def wrapped(items: Iterable[str]) -> str:
    """With commas between them, on lines that are short enough for R's console."""
    items = list(items)
    return ",\n        ".join(", ".join(items[i : i + 10]) for i in range(0, len(items), 10))
