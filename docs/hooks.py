"""An MkDocs hook. The examples lie outside the site, so a link to one becomes a box that holds its text."""

import re
from pathlib import Path
from textwrap import indent

EXAMPLES = Path(__file__).parent.parent / "examples"
LINK_ON_ITS_OWN_LINE = re.compile(r"^\[.*\]\(\.\./\.\./examples/(\w+\.mfq)\)$", re.MULTILINE)


def on_page_markdown(markdown: str, **_: object) -> str:
    return LINK_ON_ITS_OWN_LINE.sub(example_box, markdown)


def example_box(link: re.Match[str]) -> str:
    name = link[1]
    model = (EXAMPLES / name).read_text("utf-8")
    return f'??? example "examples/{name}"\n\n' + indent(f"```mfq\n{model}```", "    ")
