"""The findings of ``jaxrel fit``, as text, as JSON and as a web page."""

import base64
import html
import io
import json
import math
import re
from typing import Any

import jax

from jaxrel._core.status import Status
from jaxrel._inference.display import Table, cell
from jaxrel._io.read import SETTINGS
from jaxrel._io.roles import ROLES
from jaxrel._version import __version__

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2128; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.5rem } h1, b, p, li { overflow-wrap: anywhere }
section { margin: 1.8rem 0; overflow-x: auto } b { font-size: 1.1rem } p { margin: .3rem 0; color: #444c56 }
table { border-collapse: collapse; margin: .6rem 0; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .8rem; text-align: right; border-bottom: 1px solid #d8dee4; unicode-bidi: isolate }
th { border-bottom-color: #1c2128 } th:first-child, td:first-child { text-align: left; padding-left: 0 }
.cautions { background: #fff8e1; border-left: 4px solid #d4a017; padding: .6rem 1rem } ul { margin: .3rem 0 }
img { max-width: 100% } footer { color: #656d76; font-size: .85rem }
"""


def with_flags(message: str) -> str:
    """The library's messages put an option's name in backquotes; here it is a flag."""
    names = "|".join([*ROLES, *SETTINGS, "relation"])
    return re.sub(f"`({names})`", lambda match: "--" + match[1].replace("_", "-"), message)


class Report:
    def __init__(self) -> None:
        self.tables: list[Table] = []
        self.cautions: list[str] = []
        self.fields: dict[str, Any] = {
            "family": None,
            "status": Status.NO_FINITE_MLE.name,
            "params": {},
            "log_likelihood": None,
        }

    def add(self, title: str, rows: list[dict[str, Any]], notes: list[str]) -> None:
        codes = dict.fromkeys(Status[row["status"]] for row in rows if row["status"] != "OK")
        shown = [name for name in (rows[0] if rows else ()) if name != "status" or codes]
        notes = notes + [f"{code.name}: {code.message}" for code in codes]
        self.cautions += [f"{code.name}: {code.message}" for code in codes]
        self.tables.append(
            Table(title, [name.replace("_", " ") for name in shown], [[r[n] for n in shown] for r in rows], notes)
        )

    def json(self) -> str:
        return json.dumps(
            jax.tree.map(lambda x: None if isinstance(x, float) and not math.isfinite(x) else x, self.fields), indent=2
        )

    def text(self) -> str:
        return "\n\n".join(table.text() for table in self.tables)

    def page(self, source: str, figures: dict[str, Any]) -> str:
        """One file that loads nothing and runs nothing. ``figures`` are Matplotlib's, by their descriptions."""

        def text(words: str) -> str:
            return html.escape(cell(words))

        items = "".join(f"<li>{text(caution)}</li>" for caution in dict.fromkeys(self.cautions))
        sections = [f'<section class="cautions"><b>Cautions</b><ul>{items}</ul></section>'] * bool(items)
        sections += [f"<section>{table.html()}</section>" for table in self.tables]
        for description, figure in figures.items():
            figure.savefig(picture := io.BytesIO(), format="png", dpi=120)
            data = base64.b64encode(picture.getvalue()).decode()
            sections.append(f'<section><img alt="{text(description)}" src="data:image/png;base64,{data}"></section>')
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
