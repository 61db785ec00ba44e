"""What version 0.1 offered. The list is from that version's API reference and command line: never regenerate it."""

import importlib
import inspect
import json
import re

import pytest

import jaxrel as rel
from jaxrel._cli.main import main
from tests.support import DATA

RELEASED = json.loads((DATA / "released_0.1.json").read_text())


def entries():
    for line in RELEASED["api"]:
        if line.startswith("jaxrel"):
            module = importlib.import_module(line)
        else:
            yield pytest.param(
                module, *re.fullmatch(r"([\w.]+)(?:\((.*)\))?", line).groups(), id=line.partition("(")[0]
            )


@pytest.mark.parametrize(("module", "name", "arguments"), list(entries()))
def test_a_name_takes_what_it_took(module, name, arguments):
    member = module
    for part in name.split("."):
        member = getattr(member, part)
    if isinstance(member, rel.families.Family):
        assert ", ".join(member.parameters) == arguments
    elif hasattr(member, "_fields"):
        assert ", ".join(member._fields) == arguments
    elif arguments is not None:
        kept = [
            p.replace(annotation=p.empty) for p in inspect.signature(member).parameters.values() if p.name != "self"
        ]
        old = re.findall(
            r"(?:^|, )\*{0,2}([a-z_A-Z]\w*)(?==|,|$)", re.sub(r"\([^()]*(\([^()]*\)[^()]*)*\)", "", arguments)
        )
        new = [p for p in kept if p.name not in old]
        assert str(inspect.Signature([p for p in kept if p.name in old])) == f"({arguments})"
        assert all(p.default is not p.empty for p in new)
        positional = [p.name in old for p in kept if p.kind == p.POSITIONAL_OR_KEYWORD]
        assert positional == sorted(positional, reverse=True)


def test_statuses_keep_their_codes():
    assert {name: rel.Status[name] for name in RELEASED["statuses"]} == RELEASED["statuses"]


@pytest.mark.parametrize(("command", "flags"), RELEASED["flags"].items())
def test_flags_remain(capsys, command, flags):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(flags) <= set(re.findall(r"--[\w-]+", capsys.readouterr().out))
