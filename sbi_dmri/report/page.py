"""Pages: each is one file, with nothing to fetch, and can be read without scripts."""

import base64
import hashlib
import io
import math
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from sbi_dmri.plots.maps import FLAG_COLOURS


def render(template: str, /, scripts: Sequence[str] = (), **content: Any) -> str:
    """All text is escaped, and figures are embedded. The browser may run the package's `scripts` and no other."""
    environment = Environment(loader=PackageLoader("sbi_dmri.report", ""), autoescape=True, undefined=StrictUndefined)
    environment.filters |= {"embedded": _embedded, "percent": _percent, "number": _number, "digest": _digest}
    script = "\n".join(files("sbi_dmri.report").joinpath(name).read_text("utf-8") for name in scripts)
    return environment.get_template(template).render(colours=FLAG_COLOURS, script=script, **content)


def _digest(script: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()


def _embedded(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=85)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _percent(share: float) -> str:
    return "–" if math.isnan(share) else f"{100 * share:.0f}%"


def _number(value: float) -> str:
    if math.isnan(value):
        return "–"
    return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.3g}"
