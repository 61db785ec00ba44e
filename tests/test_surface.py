"""The public names, the manual's examples, and what must not recompile."""

import importlib
import inspect
import itertools
import re
import sys
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxrel as rel
from docs import examples
from jaxrel import LifeData, families, losses, plans, targets
from jaxrel._cli.main import main
from jaxrel._data import life_data
from tests.support import compilations

ROOT = Path(__file__).parent.parent


@pytest.mark.parametrize(
    "name",
    ["", *(f".{name}" for name in rel.__all__ if inspect.ismodule(getattr(rel, name)))],
)
def test_public_names_exist_and_are_documented(name):
    module = importlib.import_module(f"jaxrel{name}")
    assert all(getattr(module, member).__doc__ for member in module.__all__)


def test_the_manual_lists_every_page_and_module():
    pages = [*ROOT.glob("docs/*.md"), *ROOT.glob("notebooks/*.ipynb")]
    assert not [page for page in pages if f"({page.relative_to(ROOT)})" not in (ROOT / "README.md").read_text()]
    modules = {name for name in rel.__all__ if inspect.ismodule(getattr(rel, name))}
    assert {page.stem for page in ROOT.glob("docs/api/*.md")} == modules | {"jaxrel"}


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, marks=() if p.name == "README.md" else pytest.mark.slow, id=p.name) for p in examples.PAGES],
)
def test_examples_print_what_the_manual_shows(page, tmp_path):
    shown, printed = page.read_text().split(), examples.run(page, tmp_path).split()
    assert not [pair for pair in itertools.zip_longest(shown, printed, fillvalue="") if not examples.agree(*pair)]
    assert all((ROOT / "docs/pictures" / picture.name).exists() for picture in tmp_path.glob("*.png"))


def test_new_numbers_do_not_recompile():
    def analyse(n, r, rate, t):
        data = plans.TypeII(n, r).observe(np.random.default_rng(n).weibull(2, r))
        fit = rel.mle(families.weibull, data)
        post = rel.posterior(
            families.weibull_rate, data, {"p": dist.Gamma(2.0, rate), "theta": lambda q: dist.Gamma(rate, q["p"])}
        )
        own = targets.custom(lambda params: t * params["shape"], "own")
        return (
            fit.interval(targets.reliability(t)),
            fit.estimate(own),
            post.estimate(targets.hazard(t), losses.Linex(rate)),
        )

    with compilations() as seen:
        analyse(30, 20, 1.0, 0.5)
    assert seen
    with compilations() as seen:
        analyse(41, 27, 2.5, 1.0)
        analyse(100, 75, 0.5, 2.0)
    assert not seen


def test_float32_warns_once_of_rounding(monkeypatch):
    monkeypatch.setattr(life_data, "_warned_of_rounding", False)
    with jax.enable_x64(False):
        with pytest.warns(rel.ReliabilityWarning, match="rounded to float32"):
            LifeData.from_times([0.1])
        LifeData.from_times([0.3])


def test_a_missing_extra_gives_its_command(monkeypatch, capsys, tmp_path):
    monkeypatch.setitem(sys.modules, "distributed", None)
    study = str(ROOT / "tests/data/stored_study/study.toml")
    assert main(["study", study, "--out", str(tmp_path), "--scheduler", "tcp://127.0.0.1:1"]) == 2
    assert 'pip install ".[dask]"' in capsys.readouterr().err


def public_callables():
    modules = [rel, *(getattr(rel, name) for name in rel.__all__ if inspect.ismodule(getattr(rel, name)))]
    members = [getattr(module, name) for module in modules for name in module.__all__]
    return [member for member in members if inspect.isfunction(member) or inspect.isclass(member)]


@pytest.mark.parametrize("member", public_callables(), ids=lambda member: member.__name__)
def test_a_docstring_names_each_argument_and_has_an_example(member):
    prose, _, example = member.__doc__.partition(">>>")
    made_by_library = member in (rel.Fit, rel.Posterior, rel.Prediction, rel.Ranking, rel.Status, rel.StudyResult)
    names = () if made_by_library or member is rel.ReliabilityWarning else inspect.signature(member).parameters
    assert example and not [name for name in names if not re.search(rf"\b{name}\b", prose)]
