"""The `where` option's small language. It is parsed into plain data, and never evaluated as code."""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

Value = bool | int | float | str

_OPERATORS = {ast.Eq: "in", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_MIRRORED = {"in": "in", "<": ">", "<=": ">=", ">": "<", ">=": "<="}
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|`[^`]+`|[<>!=]?=|(?<![\w.])[^\W\d][\w.]*|\s+""")
_KEYWORDS = ("and", "or", "not", "in", "is")
_CONSTANTS = {"true": "True", "false": "False", "missing": "None"}


@dataclass(frozen=True)
class Comparison:
    column: str
    # One of in, <, <=, >, >= and missing.
    operator: str
    values: tuple[Value, ...] = ()


@dataclass(frozen=True)
class Combination:
    # One of and, or and not.
    operator: str
    parts: tuple["Condition", ...]


Condition = Comparison | Combination


def parse_filter(text: str) -> Condition:
    names: list[str] = []

    def as_python(match: re.Match[str]) -> str:
        token = match.group()
        if token[0] in "'\"":
            return repr(token[1:-1])
        if token.isspace() or token.endswith("="):
            return {"=": "=="}.get(token, token.strip() or " ")
        if token.lower() in (*_KEYWORDS, *_CONSTANTS):
            return _CONSTANTS.get(token.lower(), token.lower())
        names.append(token.strip("`"))
        return f" _{len(names) - 1} "

    try:
        return _condition(ast.parse(_TOKEN.sub(as_python, text).strip(), mode="eval").body, names)
    except (SyntaxError, ValueError, KeyError, TypeError, RecursionError, MemoryError):
        raise ValueError(
            "compare columns with numbers or quoted text, joined by and, or and not, as in "
            "\"age >= 55 and centre in ['A', 'B'] and bmi is not missing\""
        ) from None


def comparisons(condition: Condition) -> Iterator[Comparison]:
    if isinstance(condition, Comparison):
        yield condition
    else:
        for part in condition.parts:
            yield from comparisons(part)


def _condition(node: ast.expr, names: list[str]) -> Condition:
    match node:
        case ast.BoolOp(op, parts):
            operator = "and" if isinstance(op, ast.And) else "or"
            return Combination(operator, tuple(_condition(part, names) for part in parts))
        case ast.UnaryOp(ast.Not(), part):
            return Combination("not", (_condition(part, names),))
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
        case ast.Name(name), _, _:
            return Comparison(names[int(name[1:])], _OPERATORS[type(op)], (_value(right),))
        case _, _, ast.Name(name):
            return Comparison(names[int(name[1:])], _MIRRORED[_OPERATORS[type(op)]], (_value(left),))
    raise ValueError


def _value(node: ast.expr) -> Value:
    value = ast.literal_eval(node)
    if not isinstance(value, Value):
        raise ValueError
    return value
