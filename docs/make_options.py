"""Write options.md from the models of options: `python docs/make_options.py`."""

import json
import re
from collections.abc import Iterator
from pathlib import Path

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from ivsurv.cli.commands import COMMANDS

PAGE = Path(__file__).with_name("options.md")
INTRODUCTION = """\
<!-- Written by docs/make_options.py. Edit an option's description in tasks/options/, and run it again. -->

# Commands and options

An option has one name everywhere: `time_unit="days"` in `ivsurv.estimate`, `time_unit = "days"` in an
analysis file, and `--time-unit days` as a flag. Flags override the file.

| kind of value | analysis file | flag |
| --- | --- | --- |
| a list | `covariates = ["age", "sex"]` | `--covariates age,sex` |
| true or false | `drop_missing = true` | `--drop-missing`, `--no-drop-missing` |
| a table | `learner_params = {max_depth = 3}` | `--learner-params '{"max_depth": 3}'` |

A path in an analysis file is relative to that file. `ivsurv.estimate` takes the data, then the options of
the cohort, the method and where it runs. A command exits with 0 on success, 2 for bad input, 3 if only some
of [several analyses](several.md) have a result, and 1 for any other failure.
"""


def page() -> str:
    return "\n".join(_lines()) + "\n"


def _lines() -> Iterator[str]:
    yield INTRODUCTION
    yield "## Commands\n\n| command | what it does | options |\n| --- | --- | --- |"
    headings: dict[type[BaseModel], str] = {}
    for command in COMMANDS:
        links = []
        for title, model in command.groups.items():
            is_taken = title.capitalize() in headings.values()
            heading = headings.setdefault(model, title.capitalize() + f" ({command.name})" * is_taken)
            anchor = re.sub("[()']", "", heading.lower().replace(" ", "-"))
            links.append(f"[{title}](#{anchor})")
        usage, about = f"ivsurv {command.name}", command.help
        if command.source:
            usage, about = f"{usage} SOURCE", f"{about} SOURCE: {command.source}"
        yield f"| `{usage}` | {about} | {', '.join(links)} |"
    for model, heading in headings.items():
        yield f"\n## {heading}\n\n| option | default | meaning |\n| --- | --- | --- |"
        for name, field in model.model_fields.items():
            meaning = (field.description or "").replace("|", "\\|")
            yield f"| `{name}` | {_default(field)} | {meaning} |"


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    return "" if field.default in (None, (), {}) else f"`{json.dumps(field.default)}`"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
