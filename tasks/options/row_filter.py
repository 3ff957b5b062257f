"""The `where` option's small language. It is parsed into plain data, and never evaluated as code."""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

MAX_DEPTH = 50
MAX_CHARACTERS = 100_000

_OPERATORS = {ast.Eq: "in", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_MIRRORED = {"in": "in", "<": ">", "<=": ">=", ">": "<", ">=": "<="}
# Word processors curl quotes.
_QUOTES = {"'": "'", '"': '"', "\u2018": "\u2019", "\u201c": "\u201d"}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])"
_TOKEN = re.compile(
    "|".join(f"{opening}[^{closing}]*{closing}" for opening, closing in _QUOTES.items())
    + rf"|`[^`]+`|(?P<number>(?>{_NUMBER}))|[^\W\d][\w.]*"
    + r"|(?P<sign>[<>!=]=|[<>=()\[\],])|\s+|(?P<other>.)",
    re.DOTALL,
)
_SYNTAX = (
    "compare columns with numbers or quoted text, joined by and, or and not, as in "
    "\"age >= 55 and centre in ['A', 'B'] and bmi is not missing\""
)
_TOO_DEEP = f"conditions may be nested at most {MAX_DEPTH} deep"
_KEYWORDS = ("and", "or", "not", "in", "is")
_CONSTANTS = {"true": "{'true'}", "false": "{'false'}", "missing": "None"}


@dataclass(frozen=True)
class Comparison:
    column: str
    # One of in, <, <=, >, >= and missing.
    operator: str
    # As they were typed: in a column of codes, 250.10 is not 250.1.
    values: tuple[str, ...] = ()
    # In place of a value, the column that it is ordered against.
    other: str | None = None


@dataclass(frozen=True)
class Combination:
    # One of and, or and not.
    operator: str
    parts: tuple["Condition", ...]


Condition = Comparison | Combination


class _TooDeep(Exception):
    pass


def parse_filter(text: str) -> Condition:
    if len(text) > MAX_CHARACTERS:
        raise ValueError(f"a condition may have at most {MAX_CHARACTERS:,} characters")
    names: list[str] = []
    try:
        source = " ".join(_as_python(token, names) for token in _TOKEN.finditer(text))
        return _condition(ast.parse(source.strip(), mode="eval").body, names, 0)
    except (_TooDeep, RecursionError, MemoryError):
        raise ValueError(_TOO_DEEP) from None
    except (SyntaxError, ValueError, KeyError) as error:
        raise ValueError(_TOO_DEEP if "too many nested" in str(error) else _SYNTAX) from None


def _as_python(match: re.Match[str], names: list[str]) -> str:
    token = match.group()
    if match["other"]:
        raise ValueError
    if token[0] in _QUOTES or match["number"]:
        # In braces, since Python would join two texts that follow each other.
        return repr({token if match["number"] else token[1:-1]})
    if match["sign"] or token.isspace():
        return "==" if token == "=" else token.strip()
    if token.lower() in _KEYWORDS:
        return token.lower()
    if token.lower() in _CONSTANTS:
        return _CONSTANTS[token.lower()]
    names.append(token.strip("`"))
    return f"_{len(names) - 1}"


def comparisons(condition: Condition) -> Iterator[Comparison]:
    if isinstance(condition, Comparison):
        yield condition
    else:
        for part in condition.parts:
            yield from comparisons(part)


def as_name(column: str) -> str:
    """Return a column's name as a condition must write it."""
    is_plain = column.isidentifier() and column.lower() not in (*_KEYWORDS, *_CONSTANTS)
    return column if is_plain else f"`{column}`"


def columns_in(condition: Condition) -> list[str]:
    return [name for part in comparisons(condition) for name in (part.column, part.other) if name is not None]


def _condition(node: ast.expr, names: list[str], depth: int) -> Condition:
    if depth > MAX_DEPTH:
        raise _TooDeep
    match node:
        case ast.BoolOp(op, parts):
            operator = "and" if isinstance(op, ast.And) else "or"
            return Combination(operator, tuple(_condition(part, names, depth + 1) for part in parts))
        case ast.UnaryOp(ast.Not(), part):
            return Combination("not", (_condition(part, names, depth + 1),))
        case ast.Compare(left, ops, rights):
            links = zip(pairwise([left, *rights]), ops, strict=True)
            return Combination("and", tuple(_link(one, op, other, names) for (one, other), op in links))
    raise ValueError


def _link(left: ast.expr, op: ast.cmpop, right: ast.expr, names: list[str]) -> Condition:
    for negative, positive in ((ast.NotEq, ast.Eq()), (ast.NotIn, ast.In()), (ast.IsNot, ast.Is())):
        if isinstance(op, negative):
            return Combination("not", (_link(left, positive, right, names),))
    match left, op, right:
        case ast.Name(name), ast.Is(), ast.Constant(None):
            return Comparison(names[int(name[1:])], "missing")
        case ast.Name(name), ast.In(), ast.List(items) | ast.Tuple(items):
            return Comparison(names[int(name[1:])], "in", tuple(map(_value, items)))
        case ast.Name(name), ast.In(), ast.Set():
            return Comparison(names[int(name[1:])], "in", (_value(right),))
        # Not equality, since `sex == F` is far more often a text that lacks its quotes.
        case ast.Name(name), ast.Lt() | ast.LtE() | ast.Gt() | ast.GtE(), ast.Name(other):
            return Comparison(names[int(name[1:])], _OPERATORS[type(op)], other=names[int(other[1:])])
        case ast.Name(name), _, _:
            return Comparison(names[int(name[1:])], _OPERATORS[type(op)], (_value(right),))
        case _, _, ast.Name(name):
            return Comparison(names[int(name[1:])], _MIRRORED[_OPERATORS[type(op)]], (_value(left),))
    raise ValueError


def _value(node: ast.expr) -> str:
    match node:
        case ast.Set([ast.Constant(str(text))]):
            return text
    raise ValueError
