"""Makes flags from the models of options. Values stay text: the models read them, as they do from TOML."""

import argparse
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

from pydantic import BaseModel
from pydantic.fields import FieldInfo

import ivsurv
from ivsurv.tasks.errors import InputError
from ivsurv.tasks.options.model import unknown_option

SOURCE = "source"
Groups = Mapping[str, type[BaseModel]]


@dataclass(frozen=True)
class Command:
    name: str
    help: str
    action: Callable[[dict[str, Any]], None]
    # The models whose fields are its flags, under their headings in --help.
    groups: Groups
    # The help of its one positional argument, if it has one.
    source: str | None = None
    # What --help shows before the list of options.
    introduction: str = ""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


class _Once(argparse.Action):
    """argparse would keep the last of `--covariates age --covariates sex`, and say nothing."""

    def __call__(
        self, parser: argparse.ArgumentParser, namespace: Any, value: Any, flag: str | None = None
    ) -> None:
        if hasattr(namespace, self.dest):
            parser.error(f"{flag} is given twice: write a list once, with commas")
        setattr(namespace, self.dest, value)


def parse_command_line(
    commands: Sequence[Command], arguments: Sequence[str] | None
) -> tuple[Command, dict[str, Any]]:
    """The command, and only those options that were given, by their Python names."""
    parser = _Parser(prog="ivsurv", description=(ivsurv.__doc__ or "").partition("\n")[0], allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"ivsurv {ivsurv.__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND")
    for command in commands:
        _add_flags(_add_command(subparsers, command), command.groups)
    namespace, unknown = parser.parse_known_args(arguments)
    given = vars(namespace)
    chosen = {command.name: command for command in commands}.get(given.pop("command"))
    if chosen is None:
        parser.print_help()
        parser.exit(2)
    if unknown:
        raise InputError(*_describe_unknown(chosen, unknown))
    return chosen, given


def _add_command(subparsers: Any, command: Command) -> argparse.ArgumentParser:
    parser = subparsers.add_parser(
        command.name,
        help=command.help,
        description=f"{command.help}\n{command.introduction}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        usage=f"%(prog)s {'SOURCE ' if command.source else ''}[options]",
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    # So that `--instrument-range -1,1` is read as a value, as `-1` is.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    if command.source:
        parser.add_argument(SOURCE, metavar="SOURCE", nargs="?", help=command.source)
    return parser


def _add_flags(parser: argparse.ArgumentParser, groups: Groups) -> None:
    for title, model in groups.items():
        group = parser.add_argument_group(title)
        for name, option in model.model_fields.items():
            if option.annotation is bool:
                group.add_argument(_flag(name), action=argparse.BooleanOptionalAction, help=_help(option))
            else:
                group.add_argument(_flag(name), action=_Once, metavar="VALUE", help=_help(option))


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _help(option: FieldInfo) -> str:
    text = option.description or ""
    default = option.default
    if not option.is_required() and default and not isinstance(default, bool):
        text += f" Default: {','.join(map(str, default)) if isinstance(default, tuple) else default}."
    return text.replace("%", "%%")


def _describe_unknown(command: Command, words: list[str]) -> list[str]:
    flags = {_flag(name): name for model in command.groups.values() for name in model.model_fields}
    return [unknown_option(word.partition("=")[0], flags) for word in words if word.startswith("--")] or [
        f"Unexpected `{' '.join(words)}`. Write a list with commas and no spaces, and a glob in quotes."
    ]
