"""Redraws the gallery's pictures from the examples: python docs/gallery.py"""

from pathlib import Path
from tempfile import TemporaryDirectory

from mfqlang.cli import status_of

DOCS = Path(__file__).parent
EXAMPLES = DOCS.parent / "examples"
PICTURES = DOCS / "pictures"


def main() -> None:
    PICTURES.mkdir(exist_ok=True)
    runs = [
        ["run", str(path), "--plot", str(PICTURES / f"{path.stem}.png")]
        for path in sorted(EXAMPLES.glob("*.mfq"))
    ]
    runs.append(
        [
            "simulate",
            str(EXAMPLES / "priority_stack.mfq"),
            "--seed",
            "3",
            "--events",
            "120",
            "--trace",
            str(PICTURES / "trace.png"),
        ]
    )
    with TemporaryDirectory() as folder:
        route, page = Path(folder) / "route.mfq", (DOCS / "reference" / "networks.md").read_text("utf-8")
        route.write_text(page.split("```")[1].removeprefix("mfq"), "utf-8")
        runs.append(["explain", str(route), "--plot", str(PICTURES / "route_diagram.png")])
        for arguments in runs:
            if status := status_of(arguments):
                raise SystemExit(status)


if __name__ == "__main__":
    main()
