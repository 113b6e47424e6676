"""Tables of plain text cells, written as text, LaTeX, HTML or CSV."""

import csv
import io
import textwrap
from collections.abc import Sequence
from typing import Any

from statsmodels.iolib.table import SimpleTable

from sm_cgmm.reporting.escaping import for_csv, for_html, for_latex

_WIDTH = 78
_LONG_TEXT = 50


class Table(SimpleTable):
    """A statsmodels table that keeps its cells raw and escapes them for each format.

    `align` has "l" or "r" for each column. `rules` are the rows with a line above them;
    a rule above row 1 makes row 0 a header.
    """

    def __init__(
        self, cells: Sequence[Sequence[str]], align: str, rules: Sequence[int] = ()
    ) -> None:
        self.cells, self.align, self.rules = ([list(row) for row in cells], align, tuple(rules))
        super().__init__(self.cells)

    def __reduce__(self) -> tuple[Any, ...]:
        return Table, (self.cells, self.align, self.rules)

    def _widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(*self.cells)]

    def natural_width(self) -> int:
        widths = self._widths()
        return _WIDTH if self.align == "ll" else sum(widths) + 2 * (len(widths) - 1)

    def lines(self, width: int) -> list[str]:
        widths = self._widths()
        if self.align == "ll":
            return [
                textwrap.fill(
                    text,
                    width,
                    initial_indent=label.ljust(widths[0] + 2),
                    subsequent_indent=" " * (widths[0] + 2),
                )
                for label, text in self.cells
            ]
        right = [place for place, side in enumerate(self.align) if side == "r"]
        for extra in range(width - self.natural_width()):
            widths[right[extra % len(right)]] += 1
        lines = []
        for place, row in enumerate(self.cells):
            lines += ["-" * width] * (place in self.rules)
            padded = [
                cell.rjust(size) if side == "r" else cell.ljust(size)
                for cell, size, side in zip(row, widths, self.align)
            ]
            lines.append("  ".join(padded).rstrip())
        return lines

    def as_text(self, **fmt_dict: Any) -> str:
        return "\n".join(self.lines(self.natural_width()))

    def as_csv(self, **fmt_dict: Any) -> str:
        stream = io.StringIO()
        csv.writer(stream, lineterminator="\n").writerows(map(for_csv, r) for r in self.cells)
        return stream.getvalue()

    def as_html(self, **fmt_dict: Any) -> str:
        lines = ['<table class="simpletable">']
        for place, row in enumerate(self.cells):
            header = place == 0 and 1 in self.rules
            cells = ""
            for column, (cell, side) in enumerate(zip(row, self.align)):
                tag = "th" if header or column == 0 else "td"
                style = "text-align: " + ("right" if side == "r" else "left")
                cells += f'<{tag} style="{style}">{for_html(cell)}</{tag}>'
            rule = ' style="border-top: 1px solid"' if place in self.rules else ""
            lines.append(f"<tr{rule}>{cells}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **fmt_dict: Any) -> str:
        long = self.align == "ll" and self._widths()[1] > _LONG_TEXT
        columns = r"lp{0.6\linewidth}" if long else self.align
        lines = [f"\\begin{{tabular}}{{{columns}}}", r"\toprule"]
        for place, row in enumerate(self.cells):
            lines += [r"\midrule"] * (place in self.rules)
            lines.append(" & ".join(map(for_latex, row)) + r" \\")
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex_tabular()


class Report:
    """A title, tables and notes, with the exports of a statsmodels summary."""

    def __init__(self, title: str, tables: Sequence[Table], notes: Sequence[str] = ()) -> None:
        self.title, self.tables, self.notes = title, list(tables), list(notes)

    def _grids(self) -> list[Table]:
        return self.tables

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add lines of text under the tables."""
        self.notes += list(etext)

    def as_text(self) -> str:
        """The report as plain text."""
        grids = self._grids()
        width = max(table.natural_width() for table in grids)
        width = max(width, _WIDTH if len(grids) > 1 else len(self.title))
        lines = [self.title.center(width).rstrip()] if self.title else []
        for table in grids:
            lines += ["=" * width, *table.lines(width)]
        lines.append("=" * width)
        wrap = max(width, _WIDTH)
        return "\n".join(lines + [textwrap.fill(note, wrap) for note in self.notes])

    def as_latex(self) -> str:
        """The report as LaTeX. It needs the package booktabs."""
        parts = [for_latex(self.title)] if self.title else []
        parts += [table.as_latex_tabular() for table in self._grids()]
        parts += [f"{{\\footnotesize {for_latex(note)}\\par}}" for note in self.notes]
        return "\\begin{center}\n" + "\n\n\\smallskip\n".join(parts) + "\n\\end{center}\n"

    def as_html(self) -> str:
        """The report as HTML."""
        parts = [f"<p><strong>{for_html(self.title)}</strong></p>"] if self.title else []
        parts += [table.as_html() for table in self._grids()]
        return "\n".join(parts + [f"<p>{for_html(note)}</p>" for note in self.notes])

    def as_csv(self) -> str:
        """The report as comma-separated values."""
        lines = [Table([[text]], "l") for text in (self.title, *self.notes) if text]
        before = 1 if self.title else 0
        return "".join(t.as_csv() for t in [*lines[:before], *self._grids(), *lines[before:]])

    def __str__(self) -> str:
        return self.as_text()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()
