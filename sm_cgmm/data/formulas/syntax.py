"""The text of a formula: its parts, their terms, and the slips that patsy would pass over."""

import ast
import functools
import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import patsy
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from sm_cgmm.data.formulas.design import Factor

Text = str | Sequence[str] | Mapping[str, str]


def parse(code: str) -> ast.expr:
    """The tree of a Python expression in a formula."""
    try:
        return ast.parse(code.strip(), mode="eval").body
    except (SyntaxError, ValueError):
        raise ValueError(
            f"{code!r} in the formula is not a valid expression. Write a column whose name "
            "has spaces or symbols as Q('my name') or `my name`."
        ) from None


@functools.lru_cache(maxsize=4096)
def names_in(code: str) -> frozenset[str]:
    return frozenset(n.id for n in ast.walk(parse(code)) if isinstance(n, ast.Name))


@functools.lru_cache(maxsize=4096)
def methods_in(code: str) -> frozenset[str]:
    return frozenset(n.attr for n in ast.walk(parse(code)) if isinstance(n, ast.Attribute))


class Parts(NamedTuple):
    """The text of one equation, by its role."""

    left: str
    right: str
    instruments: str | None
    effects: str | None = None
    #: The regressors that a block `x ~ z` declares endogenous.
    endogenous: str | None = None


def _outside_brackets(text: str) -> Iterator[tuple[int, str]]:
    """The characters in no bracket or quote, with the outermost brackets themselves."""
    depth, quote = 0, ""
    for place, character in enumerate(text):
        if quote:
            quote = "" if character == quote else quote
        elif character in "'\"":
            quote = character
        else:
            depth -= character in ")]}"
            if depth < 0:
                break
            if depth == 0:
                yield place, character
            depth += character in "([{"
    if depth or quote:
        raise ValueError(f"The formula {text!r} has an unmatched bracket or quote.")


def _split(text: str, separator: str) -> list[str]:
    cuts = [place for place, character in _outside_brackets(text) if character == separator]
    return [text[a + 1 : b].strip() for a, b in zip([-1, *cuts], [*cuts, len(text)])]


def _expand_brackets(right: str, formula: str) -> tuple[str, str | None, str | None]:
    """Regressors, instruments and endogenous regressors from `w + [x ~ z]`."""
    places = [place for place, character in _outside_brackets(right) if character in "[]"]
    blocks = [
        (start, end, _split(right[start + 1 : end], "~"))
        for start, end in zip(places[::2], places[1::2])
    ]
    blocks = [block for block in blocks if len(block[2]) > 1]
    if not blocks:
        return right, None, None
    start, end, sides = blocks[0]
    if len(blocks) > 1 or len(sides) != 2 or not all(sides):
        raise ValueError(
            f"The formula {formula!r} must have one block [endogenous ~ instruments], with "
            "neither side empty, such as 'y ~ w + [x1 + x2 ~ z1 + z2]'."
        )
    before, after = right[:start], right[end + 1 :]
    return f"{before}({sides[0]}){after}", f"{before}({sides[1]}){after}", sides[0]


def _fixest_parts(text: str, formula: str) -> Parts | None:
    """The parts of `y ~ w | effects | x ~ z`, in which the effects may be left out."""
    first, *others = _split(text, "|")
    last = others.pop() if others else ""
    if [character for _, character in _outside_brackets(last)] == ["(", ")"]:
        last = last[1:-1]
    sides, block = _split(first, "~"), _split(last, "~")
    if len(block) < 2:
        return None
    pieces = [*sides, *block, *others]
    nested = any(_expand_brackets(piece, formula)[1] for piece in pieces)
    if (len(sides), len(block)) != (2, 2) or len(others) > 1 or not all(pieces) or nested:
        raise ValueError(
            f"The formula {formula!r} must read 'y ~ w | effects | endogenous ~ instruments', "
            "with no part empty. Write 1 for w if there is no other regressor."
        )
    effects = others[0] if others and others[0] not in ("0", "1") else None
    right, instruments = (f"{sides[1]} + ({part})" for part in block)
    return Parts(sides[0], right, instruments, effects, block[0])


def _split_formula(formula: str) -> Parts:
    """Split `y ~ x`, `y ~ x | z`, `y ~ w + [x ~ z]` or `y ~ w | effects | x ~ z`."""
    if not isinstance(formula, str):
        raise TypeError(f"A formula must be a string such as 'y ~ x | z'; got {formula!r}.")
    text = re.sub(r"`([^`]*)`", lambda match: f"Q({match[1]!r})", formula).replace("\n", " ")
    if parts := _fixest_parts(text, formula):
        return parts
    sides = _split(text, "~")
    if len(sides) != 2 or not all(sides) or len(_split(sides[0], "|")) > 1:
        raise ValueError(
            f"The formula {formula!r} must have one '~' with something on each side, such "
            "as 'y ~ x', 'y ~ x | z' or 'y ~ w + [x ~ z]'."
        )
    right, *rest = _split(sides[1], "|")
    right, instruments, endogenous = _expand_brackets(right, formula)
    if len(rest) + (instruments is not None) > 1:
        raise ValueError(
            f"The formula {formula!r} lists its instruments more than once. Use one '|' or "
            "one block [endogenous ~ instruments], and give fixed effects as absorb=."
        )
    if not right or (rest and not rest[0]):
        empty = "instrument" if right else "regressor"
        raise ValueError(
            f"The {empty} part of the formula {formula!r} is empty. List variables on both "
            "sides of '|', or leave it out to condition on the regressors."
        )
    return Parts(sides[0], right, rest[0] if rest else instruments, None, endogenous)


def split_equations(text: Text) -> list[Parts]:
    """The parts of a formula, or of each in a list or dict."""
    if not isinstance(text, list | tuple | Mapping):
        return [_split_formula(text)]  # type: ignore[arg-type]
    if not text:
        raise ValueError("The system of formulas is empty. Give one for each equation.")
    if isinstance(text, Mapping):
        for name in text:
            if not isinstance(name, str) or not name.strip():
                raise ValueError(
                    f"An equation is named {name!r}. Name each with a word, as in "
                    "{'demand': 'q ~ p | z', 'supply': 'q ~ p | w'}."
                )
        text = list(text.values())
    return [_split_formula(equation) for equation in text]


# patsy reads these names as numbers, so they pass through it under a longer one.
_READ_AS_NUMBER = re.compile(r"""('[^']*'|"[^"]*")|(?<![\w.])(inf|infinity|nan)\b""", re.I)
_SUFFIX = "__column"


def _written(text: str) -> str:
    return text.replace(_SUFFIX, "")


def _text(node: Any) -> str:
    text = _written(node.origin.relevant_code())
    # The span of a node leaves out the brackets at its ends.
    depth = lowest = 0
    for character in text:
        depth += (character == "(") - (character == ")")
        lowest = min(lowest, depth)
    return "(" * -lowest + text + ")" * (depth - lowest)


def _nodes(tree: Any) -> Iterator[Any]:
    waiting = [tree]
    while waiting:
        yield (node := waiting.pop())
        waiting += reversed(node.args)


def _shallow(node: Any) -> Any:
    """The same tree with its sums regrouped in pairs, since patsy recurses once for each +."""
    parts = []
    # A "+ 0" acts on all that stands before it, so nothing is regrouped across one.
    while node.type == "+" and len(node.args) == 2 and node.args[1].type != "ZERO":
        node, last = node.args
        parts.append(_shallow(last))
    parts = [
        ParseNode(node.type, node.token, [*map(_shallow, node.args)], node.origin),
        *parts[::-1],
    ]
    while len(parts) > 1:
        pairs = [ParseNode("+", None, [a, b], a.origin) for a, b in zip(parts[::2], parts[1::2])]
        parts = pairs + parts[2 * len(pairs) :]
    return parts[0]


def _subtree_terms(node: Any) -> set[patsy.Term]:
    side = ParseNode("~", None, [_shallow(node)], node.origin)
    return set(patsy.ModelDesc.from_formula(side).rhs_termlist) - {patsy.INTERCEPT}


def _refuse_arithmetic(text: str, meaning: str) -> None:
    raise ValueError(f"In a formula, {text!r} {meaning}. For the arithmetic write I({text}).")


def _check_right(tree: Any) -> None:
    for node in _nodes(tree):
        if len(node.args) != 2:
            continue
        left, right = node.args
        if node.type in ("*", "/") and "NUMBER" in (left.type, right.type):
            _refuse_arithmetic(_text(node), "combines terms and does not compute")
        elif node.type == "**" and len(_subtree_terms(left)) == 1:
            _refuse_arithmetic(_text(node), "is not a power, and would add nothing")
        elif node.type in ("*", ":"):
            terms = _subtree_terms(left)
            if len(terms) == 1 and terms == _subtree_terms(right):
                square = f"{_text(left)} * {_text(right)}"
                _refuse_arithmetic(square, "is not a square, and would add nothing")
        elif node.type == "-":
            removed = _subtree_terms(right)
            if removed and not removed & _subtree_terms(left):
                last = left.args[1] if left.type == "+" and len(left.args) == 2 else left
                difference = f"{_text(last)} - {_text(right)}"
                _refuse_arithmetic(difference, "removes a term that is not there")


def _check_left(tree: Any, text: str) -> None:
    if any(node.type not in ("~", "+", ":", "PYTHON_EXPR") for node in _nodes(tree)):
        raise ValueError(
            f"The left side {text!r} is read as a list of responses, not as arithmetic. Write "
            f"I({text}). For a nonlinear formula name its parameters in parameters=."
        )


def _refuse_caret(code: str) -> None:
    """Between integers ^ is valid Python, so the slip would go unnoticed."""
    for node in ast.walk(parse(code)):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            if not any(isinstance(part, ast.Name) for part in ast.walk(node.right)):
                power = code.replace("^", "**").replace(" ** ", "**")
                power = (
                    power if power.endswith(")") and "(" in code.split("^")[0] else f"I({power})"
                )
                raise ValueError(f"{code!r} uses ^, which is not a power in Python. Write {power}.")


# Loops fit one formula many times, and patsy's parser is a tenth of a small fit.
@functools.lru_cache(maxsize=256)
def _factor_labels(text: str, left: bool) -> tuple[tuple[str, ...], ...]:
    """The factors of each term, as they are written."""
    guarded = _READ_AS_NUMBER.sub(lambda found: found[1] or found[2] + _SUFFIX, text)
    try:
        tree = parse_formula(guarded)
        _check_left(tree, text) if left else _check_right(tree)
        description = patsy.ModelDesc.from_formula(_shallow(tree))
    except Exception as error:
        if type(error) is RecursionError or type(error) is ValueError and "I(" in str(error):
            raise
        cause = _written(str(getattr(error, "message", error)))
        raise ValueError(
            f"{text!r} is not a valid part of a formula: {cause}. Put arithmetic inside I(...), "
            "or name the parameters of a nonlinear formula in parameters=."
        ) from None
    if description.lhs_termlist:
        raise ValueError(f"{text!r} has a '~' too many. A formula has one, as in 'y ~ x | z'.")
    terms = tuple(tuple(_written(f.code) for f in t.factors) for t in description.rhs_termlist)
    for label in itertools.chain(*terms):
        _refuse_caret(label)
    return terms


def parse_terms(text: str, rewrite: Callable[[str], str], left: bool = False) -> list[patsy.Term]:
    """The terms of one side of a formula, with an intercept unless it is removed."""
    terms = _factor_labels(text, left)
    return [patsy.Term([Factor(label, rewrite(label)) for label in labels]) for labels in terms]
