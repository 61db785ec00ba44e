"""Labels, which stay text in every output unless they are marked as mathematics."""

import re
import unicodedata
from collections.abc import Sequence


class TeX(str):
    r"""A label that `to_latex` and `to_markdown` write as it is. Every other label is escaped.

    Parameters
    ----------
    text : LaTeX, with any mathematics between dollar signs. It can name a target, an estimator or a plan.

    Examples
    --------
    >>> import pandas as pd
    >>> from jaxrel import to_latex
    >>> print(to_latex(pd.DataFrame({"x": [1]}, ["50%"]), labels={"x": TeX(r"$C_L$")}).splitlines()[2])
     & $C_L$ \\
    """

    def __new__(cls, text: str) -> "TeX":
        return super().__new__(cls, text)

    def __str__(self) -> str:
        """So that it stays marked wherever a label is made text."""
        return self


def printable(text: str) -> str:
    """With control characters written out."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def _greek() -> dict[str, str]:
    """pdfLaTeX has these letters only in mathematics."""
    names = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi"
    capitals = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
    return {
        unicodedata.lookup(f"GREEK {case} LETTER {name.replace('ambda', 'amda')}"): f"$\\{name}$"
        for case, listed in (("SMALL", names + " psi omega"), ("CAPITAL", capitals))
        for name in listed.split()
    }


_SIGNS = {
    "LESS-THAN OR EQUAL TO": r"\leq",
    "GREATER-THAN OR EQUAL TO": r"\geq",
    "NOT EQUAL TO": r"\neq",
    "ALMOST EQUAL TO": r"\approx",
    "IDENTICAL TO": r"\equiv",
    "TILDE OPERATOR": r"\sim",
    "PROPORTIONAL TO": r"\propto",
    "MUCH LESS-THAN": r"\ll",
    "MUCH GREATER-THAN": r"\gg",
    "INFINITY": r"\infty",
    "ELEMENT OF": r"\in",
    "N-ARY SUMMATION": r"\sum",
    "N-ARY PRODUCT": r"\prod",
    "INTEGRAL": r"\int",
    "SQUARE ROOT": r"\surd",
    "PARTIAL DIFFERENTIAL": r"\partial",
    "INCREMENT": r"\Delta",
    "DOT OPERATOR": r"\cdot",
    "MINUS SIGN": "-",
    "PRIME": "'",
    "SUPERSCRIPT MINUS": "^-",
    "SCRIPT SMALL L": r"\ell",
    "GREEK PHI SYMBOL": r"\phi",
    "GREEK THETA SYMBOL": r"\vartheta",
    "GREEK RHO SYMBOL": r"\varrho",
    "GREEK LUNATE EPSILON SYMBOL": r"\epsilon",
    "GREEK SMALL LETTER FINAL SIGMA": r"\varsigma",
}
"""By their names in Unicode. pdfLaTeX has these too only in mathematics."""


def _signs() -> dict[str, str]:
    raised = {char: f"^{unicodedata.digit(char)}" for char in "⁰⁴⁵⁶⁷⁸⁹"}
    lowered = {char: f"_{unicodedata.digit(char)}" for char in "₀₁₂₃₄₅₆₇₈₉"}
    named = {unicodedata.lookup(name): code for name, code in _SIGNS.items()}
    return {char: f"${code}$" for char, code in (named | raised | lowered).items()}


_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {char: "{" + char + "}" for char in "[]*"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}"}
    | _greek()
    | _signs()
)


def in_latex(text: str) -> str:
    return text if isinstance(text, TeX) else printable(text).translate(_LATEX)


def in_markdown(text: str) -> str:
    if isinstance(text, TeX):
        return text.replace("|", r"\|")
    return re.sub(r"([\\`*_\[\]<>|~&$#])", r"\\\1", printable(text))


def index(keys: Sequence[tuple[object, ...]], names: Sequence[str | None]) -> object:
    """A pandas index that keeps its labels as the objects that they are. pandas would make a `TeX` plain text."""
    import pandas as pd

    columns = list(zip(*keys, strict=True))
    if len(names) == 1:
        return pd.Index(columns[0], dtype=object, name=names[0])
    places = [{label: place for place, label in enumerate(dict.fromkeys(column))} for column in columns]
    codes = [[own[label] for label in column] for own, column in zip(places, columns, strict=True)]
    return pd.MultiIndex([pd.Index(list(own), dtype=object) for own in places], codes, names=list(names))
