"""What versions 0.1, 0.2 and 0.3 offered. The lists were made with those versions: never regenerate them."""

import importlib
import inspect
import json
import re

import pytest

import jaxrel as rel
from jaxrel._cli.main import main
from tests.studies.cases import table_study
from tests.support import DATA, KEY, close

RELEASES = {version: json.loads((DATA / f"released_{version}.json").read_text()) for version in ("0.1", "0.2", "0.3")}


def entries():
    seen = set()
    for line in (line for release in RELEASES.values() for line in release["api"]):
        if line.startswith("jaxrel"):
            module = importlib.import_module(line)
        elif (module, line) not in seen:
            seen.add((module, line))
            yield pytest.param(
                module, *re.fullmatch(r"([\w.]+)(?:\((.*)\))?", line).groups(), id=line.partition("(")[0]
            )


@pytest.mark.parametrize(("module", "name", "arguments"), list(entries()))
def test_a_name_takes_what_it_took(module, name, arguments):
    member = module
    for part in name.split("."):
        member = getattr(member, part)
    if isinstance(member, rel.families.Family | rel.models.Shifted):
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


@pytest.mark.parametrize("version", RELEASES)
def test_statuses_keep_their_codes(version):
    assert {name: rel.Status[name] for name in RELEASES[version]["statuses"]} == RELEASES[version]["statuses"]


@pytest.mark.long
def test_a_table_of_plans_keeps_its_random_streams():
    close(table_study().run(KEY, keep=True).estimates().estimate, RELEASES["0.2"]["estimates"])


@pytest.mark.parametrize(("command", "flags"), [pair for x in RELEASES.values() for pair in x["flags"].items()])
def test_flags_remain(capsys, command, flags):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(flags) <= set(re.findall(r"--[\w-]+", capsys.readouterr().out))
