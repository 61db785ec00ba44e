"""The findings of ``jaxrel fit``, as text, as JSON and as a web page."""

import base64
import html
import io
import json
import re
from typing import Any

from jaxrel._cli.words import number, p_value
from jaxrel._core.status import Status
from jaxrel._inference.display import Table, cell, for_json
from jaxrel._io.read import SETTINGS
from jaxrel._io.roles import ROLES
from jaxrel._version import __version__

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2128; max-width: 46rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.35rem } h1, b, p, li, td:first-child { overflow-wrap: anywhere }
td:first-child:not(:empty) { min-width: 7.5em }
h2 { font-size: 1.1rem; margin: 1.8rem 0 .4rem; border-bottom: 1px solid #d8dee4; break-after: avoid }
section { margin: 1rem 0; overflow-x: auto; break-inside: avoid } p { margin: .3rem 0; color: #444c56 }
.answer p { color: inherit; margin: .4rem 0 } .answer p:first-child { font-size: 1.25rem; font-weight: 600 }
table { border-collapse: collapse; margin: .5rem 0; font-size: .93rem; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .45rem; text-align: right; border-bottom: 1px solid #d8dee4; unicode-bidi: isolate }
th { border-bottom-color: #1c2128 } th:first-child, td:first-child { text-align: left; padding-left: 0 }
.cautions { background: #fff8e1; border-left: 4px solid #d4a017; padding: .6rem 1rem } ul { margin: .3rem 0 }
.failed { background: #ffebe9; border-left: 4px solid #cf222e; padding: .6rem 1rem }
.doubted p:first-child { font-size: 1rem !important; font-weight: 400 !important }
img { max-width: 100% } figure { margin: 1rem 0; break-inside: avoid } figcaption, footer { color: #656d76 }
footer { font-size: .85rem; margin-top: 2rem; break-before: avoid }
@page { size: A4; margin: 16mm }
@media print { body { font-size: 10pt; max-width: none; margin: 0; padding: 0 } section { overflow: visible }
  img { max-height: 88mm } }
"""
ESTIMATES, CHECKS, READING = "Estimates", "Checks", "What was read"
_DOUBT = "A check has failed, so do not rely on the answers that follow."
_HEADER = {"target": "", "std error": "standard error", "p value": "p-value", "log_likelihood": "log-likelihood"}
_HEADER |= {"aic": "AIC", "aicc": "AICc", "bic": "BIC", "delta": "ΔAIC"}
_FLAGS = {
    "with since_first_reading()": "with --start first",
    " as start=": " as --start",
    " give start=": " give --start",
    **{f"{verb} time='power'": f"{verb} --power" for verb in ("Try", "give", "take")},
    "Use varying=True": "Use --varying",
    "take varying=True": "take --varying",
    "Use errors=True": "Use --errors",
    "errors=True is": "--errors is",
    "path='saturating' or path='exponential'": "--path saturating or --path exponential",
    "the process 'linear'": "--process linear",
    "Use kind='profile'": "Use --interval profile",
    "Use models.Frailty": "Use --frailty",
    "a mixture of two.": "a mixture, as in --family 'mixture(weibull, weibull)'.",
}
"""What advice says in Python, and on the command line."""


def with_flags(message: str) -> str:
    """The library's messages put an option's name in backquotes; here it is a flag."""
    message = message.replace("`covariates`, or in `relation` as", "`relation`, as")
    message = re.sub(
        r"as in (Arrhenius|Eyring)(\(.*?unit=)", lambda x: f"in --relation, as in scale={x[1].lower()}{x[2]}", message
    )
    for python, flag in _FLAGS.items():
        message = message.replace(python, flag)
    names = "|".join([*ROLES, *SETTINGS, "relation"])
    return re.sub(f"`({names})`", lambda match: "--" + match[1].replace("_", "-"), message)


class Report:
    """Its tables are in the order of the work. The page leads with the answers and the pictures."""

    def __init__(self) -> None:
        self.tables: list[Table] = []
        self.answers: list[str] = []
        self.objections: list[str] = []
        """What the failed checks say. They come before the answers."""
        self.names: dict[str, str] = {}
        """The page's words for what a table writes as Python."""
        self._places: list[tuple[str, str | None]] = []
        self.cautions: list[str] = []
        self.fields: dict[str, Any] = {
            "family": None,
            "status": Status.NO_FINITE_MLE.name,
            "params": {},
            "log_likelihood": None,
        }

    def add_table(self, table: Table, part: str, heading: str | None = None, early: bool = False) -> None:
        """On the page it goes in this ``part``, with any ``heading`` in place of its title.

        In the text, an ``early`` one goes just after what was read.
        """
        place, is_p = 1 if early else len(self.tables), [name in ("p-value", "p value") for name in table.header]
        rows = [[p_value(float(x)) if p else x for x, p in zip(row, is_p, strict=True)] for row in table.rows]
        self.tables.insert(place, table._replace(rows=rows))
        self._places.insert(place, (part, heading))

    def add(
        self,
        title: str,
        rows: list[dict[str, Any]],
        notes: list[str],
        part: str = ESTIMATES,
        heading: str | None = None,
    ) -> None:
        codes = dict.fromkeys(Status[row["status"]] for row in rows if row["status"] != "OK")
        shown = [name for name in (rows[0] if rows else ()) if name != "status" or codes]
        notes = notes + [f"{code.name}: {code.message}" for code in codes]
        self.cautions += [f"{code.name}: {code.message}" for code in codes]
        table = Table(title, [name.replace("_", " ") for name in shown], [[r[n] for n in shown] for r in rows], notes)
        self.add_table(table, part, heading)

    def json(self) -> str:
        return json.dumps(for_json(self.fields), indent=2)

    def text(self) -> str:
        doubt = [_DOUBT] if self.objections else []
        short = [Table("In short", notes=[*doubt, *self.objections, *self.answers])] if self.answers else []
        return "\n\n".join(table.text() for table in (*self.tables, *short))

    def _for_page(self, table: Table, heading: str | None) -> Table:
        def shown(value: Any, column: str) -> str:
            if isinstance(value, str):
                return self.names.get(value, value)
            if float(value).is_integer() and abs(value) < 1e9:
                return f"{int(value):,}"
            return f"{value:,.2f}" if re.search("IC|log", column) else number(float(value), 4)

        header = [_HEADER.get(name, name) for name in table.header]
        return Table(heading or table.title, header, [list(map(shown, row, header)) for row in table.rows], table.notes)

    def page(self, source: str, figures: dict[str, Any]) -> str:
        """One file that loads nothing and runs nothing. ``figures`` are Matplotlib's, by their descriptions."""

        def text(words: str) -> str:
            return html.escape(cell(words))

        items = "".join(f"<li>{text(caution)}</li>" for caution in dict.fromkeys(self.cautions))
        answers = "".join(f"<p>{text(answer)}</p>" for answer in self.answers or ["These data give no estimate."])
        objections = "".join(f"<li>{text(objection)}</li>" for objection in self.objections)
        sections = [f'<section class="failed"><b>{_DOUBT}</b><ul>{objections}</ul></section>'] if objections else []
        sections.append(f'<section class="answer{" doubted" if objections else ""}">{answers}</section>')
        sections += [f'<section class="cautions"><b>Cautions</b><ul>{items}</ul></section>'] if items else []
        for description, figure in figures.items():
            figure.savefig(picture := io.BytesIO(), format="png", dpi=150)
            data = base64.b64encode(picture.getvalue()).decode()
            image = f'<img alt="{text(description)}" src="data:image/png;base64,{data}">'
            sections.append(f"<figure>{image}<figcaption>{text(description)}</figcaption></figure>")
        for part in (ESTIMATES, CHECKS, READING):
            own = [
                self._for_page(x, heading)
                for x, (place, heading) in zip(self.tables, self._places, strict=True)
                if place == part
            ]
            sections += ([f"<h2>{part}</h2>"] if own else []) + [f"<section>{table.html()}</section>" for table in own]
        title = f"Life data analysis of {text(source)}"
        return "\n".join(
            [
                '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
                '<meta name="viewport" content="width=device-width, initial-scale=1">',
                """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:;"""
                """ style-src 'unsafe-inline'">""",
                f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>",
                *sections,
                f"<footer>Made by jaxrel {__version__}.</footer></body></html>\n",
            ]
        )
