"""Text and numbers made safe for each output format."""

import html
import math
import re
import unicodedata

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After the \\ that ends a row, a bracket or a star would be read as its option.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    '"': "''",
    "−": "$-$",
    "²": "$^2$",
    "∞": r"$\infty$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≠": r"$\neq$",
    "≈": r"$\approx$",
    "∪": r"$\cup$",
    "∅": r"$\emptyset$",
    "✓": r"$\surd$",
}
_NUMBER = re.compile(r"(\(?)(-?\d[\d.]*)(?:e([-+]\d+))?(\)?)(\**)")
_CAPITAL_GREEK = "gamma delta theta lambda xi pi sigma upsilon phi psi omega".split()


def _latex_character(character: str) -> str:
    if character in _LATEX:
        return _LATEX[character]
    match = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
    if match is None:
        return " " if character.isspace() else character
    name = match[2].lower().replace("lamda", "lambda")
    if match[1] == "SMALL":
        return "o" if name == "omicron" else f"$\\{name}$"
    return f"$\\{name.title()}$" if name in _CAPITAL_GREEK else name[0].upper()


def for_latex(text: str) -> str:
    """Text that LaTeX prints as it is; numbers get a true minus and raised stars."""
    match = _NUMBER.fullmatch(text)
    if match is None:
        return "".join(map(_latex_character, text))
    opening, digits, exponent, closing, stars = match.groups()
    power = f"$\\times 10^{{{int(exponent)}}}$" if exponent else ""
    raised = f"$^{{{stars}}}$" if stars else ""
    return f"{opening}{digits.replace('-', '$-$')}{power}{closing}{raised}"


def for_html(text: str) -> str:
    # A notebook would typeset what lies between two dollar signs.
    return html.escape(text).replace("$", "<span>$</span>")


def for_csv(text: str) -> str:
    """Text that a spreadsheet does not run as a formula. The writer does the quoting."""
    if text.lstrip()[:1] in ("=", "+", "-", "@") and not _NUMBER.fullmatch(text):
        return "'" + text
    return text


def number(value: float, digits: int = 4) -> str:
    """A number with `digits` decimals, or more if it would lose its significant digits."""
    if not math.isfinite(value):
        return str(float(value))
    size = abs(value)
    if size and not 1e-4 <= size < 1e9:
        return f"{value:.{max(digits - 1, 1)}e}"
    leading = math.floor(math.log10(size)) if size else 0
    decimals = max(digits, digits - 2 - leading) if leading < 3 else max(digits + 2 - leading, 0)
    return f"{value + 0.0:.{decimals}f}"
