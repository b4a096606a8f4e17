"""One self-contained HTML page around the explorer."""

import json
from html import escape
from importlib import resources
from typing import Any

_SCRIPTS = ("dom", "graph", "matrix_drawing", "matrix_view", "inspector", "reuse", "summary", "explorer")


def page(described: dict[str, Any], is_network: bool = False) -> str:
    """For what `describe` or `describe_network` returns."""
    scripts, start = (
        ((*_SCRIPTS, "network_drawing", "network"), "exploreNetwork") if is_network else (_SCRIPTS, "explore")
    )
    here, title = resources.files(__package__), escape(described["title"])
    script = "\n".join((here / f"{name}.js").read_text("utf-8") for name in scripts)
    data = json.dumps(described).replace("<", "\\u003c")  # so that no name can end the element
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<link rel="icon" href="data:,">
<style>{(here / "report.css").read_text("utf-8")}</style>
</head>
<body>
<h1>{title}</h1>
<noscript>This page needs JavaScript.</noscript>
<main></main>
<script type="application/json" id="data">{data}</script>
<script>"use strict";
{script}
{start}(document.querySelector("main"), JSON.parse(document.getElementById("data").textContent));
</script>
</body>
</html>
"""
