import io
import json
import subprocess
import sys

import pytest

from jaxrel._cli.main import main
from tests.support import DATA, VALUES, close

STUDY = (DATA / "stored_study" / "study.toml").read_text()
BURR = ["fit", "burr12_progressive", "--family", "burr12(c=2)"]


def run(capsys, *arguments):
    code = main(list(map(str, arguments)))
    return code, *capsys.readouterr()


def test_json_from_standard_input(capsys, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.StringIO((DATA / "tiny_units.csv").read_text()))
    code, out, _ = run(capsys, "fit", "-", "--family", "weibull", "--json")
    found = json.loads(out)
    assert (code, found["family"], found["status"], found["failures"]) == (0, "weibull", "OK", 10)
    close([found["params"]["shape"], found["log_likelihood"]], [1.7207973, 132.09804])


@pytest.mark.long
def test_without_a_family_it_ranks_and_plots(capsys, tmp_path):
    code, out, _ = run(capsys, "fit", "carbon_fibres", "--plot", tmp_path / "fit.png")
    assert code == 0 and out.startswith("Read 100 failures, 0 suspensions.")
    assert "weibull(shape, scale) by maximum likelihood" in out and "lognormal" in out
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.long
def test_priors_and_losses(capsys):
    code, out, _ = run(
        capsys, *BURR, "--prior", "k=gamma(9, rate=3)", "--loss", "linex(-1)", "--target", "R(0.5)", "--json"
    )
    found, expected = json.loads(out)["posterior"]["estimates"], VALUES["burr12_progressive"]["exact_linex"]["-1"]
    assert code == 0
    close([row["estimate"] for row in found], [expected["k"], expected["R(0.5)"]])


@pytest.mark.long
def test_a_missing_interval_has_its_reason(capsys):
    options = "--prior", "k=gamma(9, 3)", "--method", "metropolis", "--level", 0.9999, "--target", "k", "--json"
    code, out, _ = run(capsys, *BURR, *options)
    (row,) = json.loads(out)["posterior"]["estimates"]
    assert (code, row["status"], row["low"], row["high"]) == (0, "TOO_FEW_DRAWS", None, None)
    close(row["estimate"], 2.8952, rtol=0.02)


def test_data_with_no_result(capsys):
    code, out, _ = run(capsys, "fit", DATA / "all_tied.csv", "--family", "weibull", "--json")
    assert code == 1 and json.loads(out)["status"] == "NO_FINITE_MLE" and json.loads(out)["params"]["shape"] is None
    code, out, _ = run(capsys, "fit", DATA / "no_failures.csv", "--family", "weibull(shape=2)", "--json")
    assert code == 0 and json.loads(out)["zero_failure_bounds"][0]["bound"] > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "missing.csv"], "cannot read missing.csv"),
        (["fit", "nist_8413", "--family", "weibul"], "did you mean 'weibull'"),
        (["fit", "nist_8413", "--family", "ehtd(sigma=1)"], "beyond sigma"),
        (["fit", DATA / "steep.csv", "--time", "age"], "the option --time is 'age'"),
        ([*BURR, "--level", "95"], "between 0 and 1"),
        ([*BURR, "--gof"], "leave out --gof"),
        ([*BURR, "--loss", "linex(1)"], "need --prior"),
        ([*BURR, "--target", "R(-1)"], "not negative"),
        ([*BURR, "--prior", "k=gamma(__import__('os').getcwd())"], "must be numbers"),
        ([*BURR, "--prior", "k=gamma(9**9**9, 1)"], "must be numbers"),
        ([*BURR, "--prior", "k=gamma(1/0, 1)"], "division by zero"),
        ([*BURR, "--prior", "k=gamma(-1, 1)"], "invalid concentration"),
        ([*BURR, "--prior", "k=gamma(1, z)"], "unknown parameter 'z'"),
        ([*BURR, "--prior", "k=gamma(1, 1)", "--method", "nuts(drawz=5)"], "drawz"),
    ],
)
def test_bad_input(capsys, arguments, message):
    code, _, err = run(capsys, *arguments)
    assert code == 2 and message in err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("replicates", "replicats", "unknown key 'replicats': did you mean 'replicates'"),
        ("losses", "loses", "estimator 'Bayes': unknown key 'loses'"),
        ("r=5", "r=15", "r = 15 failures cannot come from n = 10"),
        ("r=5", "m=5", "HybridTypeI"),
        ("lam = 0.83676", "lam = -1", "lam must lie in"),
        ("lam = 0.83676", 'lam = "big"', "lam must be numeric"),
        ("HybridTypeI(n=[10, 20], r=5, T=0.5)", "Complete(2000000000)", "limit is 10,000,000"),
        pytest.param(
            "n=[10, 20], r=5, T=0.5", "n={0}, r={0}, T={0}".format(list(range(1, 500))), "limit is 200,000", id="cells"
        ),
        pytest.param("R(0.5)", "R" * 30_000, "30,002 characters", id="long"),
        ("format = 1", "format = 2", "upgrade"),
        ("seed = 7", "seed = ", "line 7"),
        ("seed = 7", "precision = 5", "precision is a relative error"),
    ],
)
def test_a_bad_study_file_is_named_before_any_work(capsys, tmp_path, old, new, message):
    (tmp_path / "study.toml").write_text(STUDY.replace(old, new))
    code, _, err = run(capsys, "study", tmp_path / "study.toml", "--out", tmp_path / "out")
    assert code == 2 and message in err and len(err) < 1000 and not (tmp_path / "out").exists()


@pytest.mark.long
def test_a_plain_fit_imports_little_and_importing_changes_no_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxrel
from jaxrel._cli.main import main
assert all(jax.config.values[name] == value for name, value in before.items())
assert main(["fit", "nist_8413", "--family", "weibull"]) == 0
assert not {"numpyro", "pandas", "matplotlib", "optax", "scipy.stats", "openpyxl"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
