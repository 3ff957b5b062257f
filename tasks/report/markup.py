"""The templates of the report and of a notebook's view. They escape every text that they are given."""

import re
from functools import cache
from importlib.resources import files
from typing import Any

from jinja2 import Environment, FunctionLoader, StrictUndefined, Template
from markupsafe import Markup, escape

from . import text


@cache
def template(name: str) -> Template:
    environment = Environment(
        loader=FunctionLoader(_source),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_finalise,
    )
    environment.filters.update(
        prose=_prose, cell=_cell, exact=text.exact, count=text.count, listed=text.listed
    )
    return environment.get_template(name, globals={"style": Markup(_source("report.css"))})


def _source(name: str) -> str:
    return files(__package__).joinpath("page", name).read_text("utf-8")


def _finalise(value: Any) -> Any:
    return text.printable(value) if type(value) is str else value


def _prose(sentence: str) -> Markup:
    """Messages put the names of options between backticks."""
    return Markup(re.sub(r"`([\w .=-]+)`", r"<code>\1</code>", str(escape(text.printable(sentence)))))


def _cell(content: str) -> Markup:
    """A true minus sign, and a line break nowhere but before a parenthesis."""
    first, opening, rest = re.sub(r"-(?=\d)", "\N{MINUS SIGN}", text.printable(content)).partition(" (")
    return (
        Markup("<span>{}</span> <small>({}</small>").format(first, rest)
        if opening
        else Markup("<span>{}</span>").format(first)
    )
