"""Gene sets in the GMT format: on each line a name, a description and genes, between tabs."""

import codecs
import gzip
import os
import pathlib
import re
import zlib
from collections.abc import Container, Iterator, Mapping
from typing import Any

from vdastat.errors import VDAError, listing

_GZIP_MARK = b"\x1f\x8b"
_UNDECODED = re.compile("[\udc80-\udcff]")
_FIELD = re.compile(r'( *"(?:[^"]|"")*" *|[^\t\n]*)(\t|\n|\Z)')
_WEIGHT = re.compile(r",-?\d+\.\d+$")  # Enrichr writes TP53,1.0
_HEADER = re.compile(r"[^\t]*\tdesc(ription)?\t(genes|members)", re.IGNORECASE)
_NO_DESCRIPTION = re.compile(r"na|https?://.*", re.IGNORECASE)


class _Members(list[str]):
    """A set's genes. It keeps its description, as only the data may show that to be a gene."""

    description: str | None = None


def refuse_genes_as_descriptions(sets: Mapping[Any, Any], genes: Container[str]) -> None:
    read = {name: members for name, members in sets.items() if isinstance(members, _Members)}
    suspects = [
        text
        for name, members in read.items()
        if (text := members.description) and text in genes and text not in (name, *members)
    ]
    if 2 * len(suspects) > len(read):
        raise VDAError(
            f"The GMT file has genes where its descriptions should be: {listing(suspects)}. Pass "
            "descriptions=False to read_gmt to keep them, or descriptions=True to skip them."
        )


def read_gmt(
    path: str | os.PathLike[str], *, descriptions: bool | None = None
) -> dict[str, list[str]]:
    """Read gene sets for `groups=`, as a mapping from each set's name to its genes.

    The file may be gzipped, and in UTF-8 or, with a byte-order mark, UTF-16. Line ends of any
    system, blank lines, a header, padding with tabs or `NA`, a spreadsheet's quotes and weights
    after the genes, as in `TP53,1.0`, make no difference.

    Args:
        path: The file.
        descriptions: Whether each line's second field is a description. By default it is, but
            reading or fitting is refused if most of them turn out to be genes.

    Example:
        >>> from pathlib import Path
        >>> from vdastat import read_gmt
        >>> _ = Path("sets.gmt").write_text("repair\\tDNA repair\\tBRCA1\\tBRCA2")
        >>> read_gmt("sets.gmt")
        {'repair': ['BRCA1', 'BRCA2']}
    """
    if not isinstance(descriptions, bool | None):
        raise VDAError(f"descriptions must be True or False, not {descriptions!r}.")
    sets, file = dict[str, list[str]](), repr(os.fspath(path))
    for number, (name, *rest) in _lines_of(_text_of(path)):
        if not (name or any(rest)) or (name.startswith("#") and not any(rest)):
            continue
        if number == 1 and _HEADER.fullmatch("\t".join([name, *rest]).strip()):
            continue
        where, members = f"Line {number} of {file}", rest if descriptions is False else rest[1:]
        genes = _Members(
            dict.fromkeys(_WEIGHT.sub("", gene) for gene in members if gene not in ("", "NA"))
        )
        _check_line(where, name, rest, genes)
        if set(sets.setdefault(name, genes)) != set(genes):
            raise VDAError(f"{where} names the set {name!r} again, with other genes. Rename one.")
        genes.description = rest[0] if descriptions is None else None
    if not any(sets.values()):
        raise VDAError(
            f"{file} holds no gene set. Each line needs a name, a description and genes."
        )
    refuse_genes_as_descriptions(sets, {gene for genes in sets.values() for gene in genes})
    return sets


def _check_line(where: str, name: str, rest: list[str], genes: list[str]) -> None:
    if not rest or not name:
        raise VDAError(
            f"{where} starts {name[:40]!r}, but a GMT line is a name, a description and "
            "genes, separated by tabs. Save the file as tab-delimited text."
        )
    if _UNDECODED.search("".join([name, *genes])):
        raise VDAError(f"{where} is not in UTF-8. Save the file as UTF-8.")
    if any("\n" in field and "\t" in field for field in (name, *rest)):
        raise VDAError(f"{where} opens a quote that takes in other lines. Close or remove it.")
    if any(rest[1:]) and all(_NO_DESCRIPTION.fullmatch(f) for f in (name, *rest[1:]) if f):
        raise VDAError(f"{where} holds only descriptions, as in a GMX file. Transpose the file.")
    is_list = len(genes) == 1 and re.fullmatch(
        r"[\w.-]+(([,;|] ?| (?=[A-Z]))[\w.-]+)+|[\w.-]+([ /][\w.-]+){2,}", genes[0]
    )
    if is_list or any("\n" in gene or "\t" in gene for gene in genes):
        raise VDAError(f"{where} has several genes in one field. Separate them with tabs.")


def _lines_of(text: str) -> Iterator[tuple[int, list[str]]]:
    """Each line's number and fields. A field in quotes may hold tabs and line breaks."""
    start, breaks, fields = 1, 0, []
    for match in _FIELD.finditer(re.sub(r"\r\n?", "\n", text.replace("\ufeff", ""))):
        fields.append(_unquoted(match[1]))
        breaks += match[0].count("\n")
        if match[2] != "\t":
            yield start, fields
            start, fields = breaks + 1, []


def _text_of(path: str | os.PathLike[str]) -> str:
    content = pathlib.Path(path).expanduser().read_bytes()
    try:
        content = gzip.decompress(content) if content.startswith(_GZIP_MARK) else content
        if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return content.decode("utf-16")
    except (OSError, EOFError, zlib.error, UnicodeDecodeError) as error:
        raise VDAError(f"{os.fspath(path)!r} is damaged ({error}). Copy it again.") from error
    if b"\0" in content:
        raise VDAError(f"{os.fspath(path)!r} is not UTF-8 text. Save it as tab-delimited UTF-8.")
    # Descriptions are not read, so bytes of another encoding matter only outside them.
    return content.decode("utf-8", "surrogateescape")


def _unquoted(field: str) -> str:
    text = field.strip()
    is_quoted = len(text) > 1 and text[0] == text[-1] == '"'
    return text[1:-1].replace('""', '"').strip() if is_quoted else text
