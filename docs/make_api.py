"""Print the API reference, made from the docstrings. ``make api`` saves it."""

import importlib
import inspect
import re

from jaxrel._model.life_model import LifeModel
from jaxrel._model.model import Model
from jaxrel.families import Family

MODULES = [
    "",
    ".families",
    ".models",
    ".terms",
    ".plans",
    ".priors",
    ".methods",
    ".losses",
    ".targets",
    ".sensitivity",
    ".future",
    ".planning",
    ".plots",
    ".datasets",
]


def own(doc: str | None) -> str:
    """A docstring as Markdown: prose as it is, and each section as a code block."""
    prose, *sections = re.split(r"\n\n(?=\w+\n---|>>>)", inspect.cleandoc(doc or ""))
    blocks = [f"```text\n{section}\n```" for section in sections]
    return "\n\n".join([prose.replace("``", "`"), *blocks])


def signature(function: object) -> str:
    found = inspect.signature(function)
    kept = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(found.replace(parameters=kept, return_annotation=found.empty))


def describe(name: str, member: object) -> list[str]:
    if inspect.isfunction(member):
        return [f"### `{name}{signature(member)}`", own(member.__doc__)]
    if not inspect.isclass(member):
        return [f"### `{member!r}`" if isinstance(member, Family) else f"### `{name}({', '.join(member.free)})`"]
    if hasattr(member, "__members__"):
        rows = [f"| `{status.name}` | {status.value} | {status.message} |" for status in member]
        return [f"### `{name}`", own(member.__doc__), "\n".join(["| Name | Code | Meaning |", "|---|---|---|", *rows])]
    if hasattr(member, "_fields"):
        return [f"### `{name}({', '.join(member._fields)})`", own(member.__doc__)]
    made_by_library = name in ("Fit", "LifeData", "Posterior", "Prediction", "Ranking", "StudyResult") or issubclass(
        member, Warning
    )
    parts = [f"### `{name}{'' if made_by_library else signature(member)}`", own(member.__doc__)]
    # The protocols are described once, under Model and Plan.
    hidden = vars(Model) if issubclass(member, Model) and member is not Model else ()
    own_members = {key: value for key, value in vars(member).items() if key not in hidden}
    # A family inherits some of its public members.
    members = vars(LifeModel) | vars(Model) | own_members if member is Family else own_members
    for key, value in members.items():
        if key.startswith("_") or not value.__doc__ or hasattr(getattr(value, "fget", value), "internal"):
            continue
        if isinstance(value, property):
            parts.append(f"**`{name}.{key}`** {own(value.__doc__)}")
        elif inspect.isroutine(value):
            parts.append(f"**`{name}.{key}{signature(getattr(member, key))}`** {own(value.__doc__)}")
    return parts


parts = ["# API reference", "Made from the docstrings by `make api`. Every name that is not listed here is private."]
for suffix in MODULES:
    module = importlib.import_module(f"jaxrel{suffix}")
    parts += [f"## `{module.__name__}`", own(module.__doc__)]
    for name in module.__all__:
        if not inspect.ismodule(member := getattr(module, name)) and name != "__version__":
            parts += describe(name, member)
print("\n\n".join(parts))
