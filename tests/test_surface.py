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
    links = re.findall(r"\]\((.*?)\)", (ROOT / "docs/contents.md").read_text())
    assert {(ROOT / "docs" / link).resolve() for link in [*links, "contents.md"]} == set(pages)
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
    made_by_library = member in (
        rel.Check,
        rel.Fit,
        rel.Posterior,
        rel.Prediction,
        rel.Ranking,
        rel.Status,
        rel.StudyResult,
    )
    names = () if made_by_library or member is rel.ReliabilityWarning else inspect.signature(member).parameters
    assert example and not [name for name in names if not re.search(rf"\b{name}\b", prose)]


def test_every_argument_called_family_can_be_called_model():
    """A function that knows both names refuses to be given both."""
    takers = [*public_callables(), plans.Complete(5).sample, plans.Sequential.sample.__get__(object())]
    checked = 0
    for member in (member for member in takers if member not in (rel.Fit, rel.ReliabilityWarning)):
        parameters = inspect.signature(member).parameters
        if "family" in parameters and not any(x.kind == x.VAR_KEYWORD for x in parameters.values()):
            with pytest.raises(TypeError, match="two names for one argument"):
                member(family=families.weibull, model=families.weibull)
            checked += 1
    assert checked > 30


def test_the_second_name_of_an_argument_gives_the_same_result():
    weibull, data = families.weibull, LifeData.from_times([1.0, 3.0])
    assert rel.mle(model=families.exponential, data=data).params["rate"] == pytest.approx(0.5)
    assert rel.MaximumLikelihood(model=weibull).family is weibull
    for base in (weibull, rel.models.Repairable(weibull)):
        term = {"scale": rel.terms.Factor("lot")}
        assert repr(rel.models.Regression(model=base, **term)) == repr(rel.models.Regression(base, **term))
    # 0.9 to the power 22 is the first that is below 0.1.
    assert rel.planning.demonstration(0.9, level=0.9).units == 22
    assert rel.planning.total_time(100.0, level=0.9) == pytest.approx(100 * np.log(10))


def test_a_parameter_may_still_be_called_model():
    family = families.Family("odd", ["model"], cdf=lambda t, p: 1 - jax.numpy.exp(-t / p["model"]))
    assert "model.lot" in repr(rel.models.Regression(family, model=rel.terms.Linear("lot")).parameters)


def test_tab_completion_leaves_out_what_is_internal():
    shown = {name for name in dir(families.weibull) if not name.startswith("_")}
    assert {"cdf", "fix", "parameters", "quantile", "sample"} <= shown and len(shown) <= 35
    assert not shown & {"traced", "under", "curves", "rewritten"}


@pytest.mark.parametrize(("status", "usable"), [("OK", True), ("SECOND_MODE", True), ("TOO_FEW_LOTS", False)])
def test_usable_means_the_same_for_a_fit_and_a_posterior(status, usable):
    data, code = LifeData.from_times([1.0, 3.0]), np.int32(rel.Status[status])
    fit, post = (
        rel.mle(families.exponential, data),
        rel.posterior(families.exponential, data, {"rate": dist.Gamma(2, 1)}),
    )
    fit = fit._replace(optimum=fit.optimum._replace(code=code))
    post = post._replace(solution=post.solution._replace(code=code))
    assert (fit.usable, post.usable, fit.ok, post.ok) == (usable, usable, usable, status == "OK")
