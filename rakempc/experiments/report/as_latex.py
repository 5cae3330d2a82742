"""A report's tables as a LaTeX document, from which each can be copied."""

import re

from rakempc.experiments.report.exhibits import Contents, Table
from rakempc.experiments.report.tables import Grid

_CHARACTERS = 112  # across the page, in \footnotesize
_MOST_LINES = 44  # of a table that need not break across pages
_LONG = 20  # characters, from which a column wraps
_ESCAPES = {letter: f"\\{letter}" for letter in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    # After \\ or a rule, these two would be taken for its options.
    "[": "{[}",
    "*": "{*}",
}
_PREAMBLE = r"""\documentclass{article}
\usepackage[a4paper,margin=18mm]{geometry}
\usepackage{array,booktabs,iftex,longtable}
\setlength{\parindent}{0pt}
\setlength{\parskip}{1ex}
\setlength{\tabcolsep}{4pt}
\setlength{\LTleft}{0pt}
\ifPDFTeX
\usepackage[T1]{fontenc}
\IfFileExists{lmodern.sty}{\usepackage{lmodern}}{}
"""
# XeLaTeX and LuaLaTeX take any letter. pdfLaTeX would stop at one that it has no glyph for.
_IF_UNKNOWN = r"\ifcsname u8:\detokenize{%s}\endcsname\else\DeclareUnicodeCharacter{%s}{[U+%s]}\fi"


def as_latex(contents: Contents) -> bytes:
    lines = [rf"\section*{{{_escaped(contents.title)}}}"] * bool(contents.title)
    lines += map(_escaped, contents.notices)
    for table in (exhibit for exhibit in contents.exhibits if isinstance(exhibit, Table)):
        lines.append(rf"\subsection*{{{_escaped(table.title)}}}")
        lines += [_tabular(part, table) for part in table.parts(_CHARACTERS)]
        lines += [rf"{{\footnotesize {_escaped(table.note)}\par}}"] * bool(table.note)
    body = "\n\n".join([*lines, _escaped(contents.footer)])
    codes = {letter: f"{ord(letter):04X}" for letter in sorted(set(body)) if not letter.isascii()}
    unknown = "".join(_IF_UNKNOWN % (letter, code, code) + "\n" for letter, code in codes.items())
    return f"{_PREAMBLE}{unknown}\\fi\n\\begin{{document}}\n{body}\n\\end{{document}}\n".encode()


def _tabular(grid: Grid, table: Table) -> str:
    widths, columns = table.widths(grid), ""
    for k, (name, width) in enumerate(zip(grid.header, widths, strict=True)):
        is_left, wraps = table.is_prose or k < table.keys, width > _LONG or len(name) > width
        ragged = r"\raggedright" if is_left else r"\raggedleft"
        columns += (
            rf">{{{ragged}\arraybackslash}}p{{{(width - 1) / 2:g}em}}" if wraps else "rl"[is_left]
        )
    lines = [r"\toprule", _row(grid.header), r"\midrule"]
    height = sum(
        max(len(cell[k]) / width for cell, width in zip(row, widths, strict=True)) + 0.5
        for row in grid.rows
        for k in (0, 1)
    )
    kind = "longtable" if height > _MOST_LINES else "tabular"
    lines += [r"\endhead"] * (kind == "longtable")
    for row in grid.rows:
        values, details = zip(*row, strict=True)
        lines += [_row(values), *[_row(details) + r" \addlinespace"] * any(details)]
    lines = [rf"\begin{{{kind}}}{{{columns}}}", *lines, r"\bottomrule", rf"\end{{{kind}}}"]
    return "{\\footnotesize\n" + "\n".join(lines) + "\\par}"


def _row(cells: tuple[str, ...] | list[str]) -> str:
    return " & ".join(map(_escaped, cells)) + r" \\"


def _escaped(text: str) -> str:
    """A long name has no spaces, so it may break after its separators."""

    def word(text: str) -> str:
        breaks = r"\allowbreak{}" * (len(text) >= _LONG)
        letters = (_ESCAPES.get(c, c) + breaks * (c in "/.,=_-@") for c in text if c.isprintable())
        return re.sub(r"([-,])(?=\1)", r"\1{}", "".join(letters))  # two would become one glyph

    return " ".join(map(word, text.split()))
