"""Redraws the gallery's pictures from the examples: python docs/gallery.py"""

from contextlib import chdir
from pathlib import Path
from shutil import copyfile
from tempfile import TemporaryDirectory

from mfqlang.cli import status_of

DOCS = Path(__file__).resolve().parent
EXAMPLES = DOCS.parent / "examples"
PICTURES = DOCS / "pictures"


def draw_the_fit() -> None:
    """Follows the how-to page as far as its plot."""
    blocks = (DOCS / "how-to" / "from-data.md").read_text("utf-8").split("```")[1::2]
    script, model, *commands = (block.partition("\n")[2] for block in blocks[:4])
    with TemporaryDirectory() as folder, chdir(folder):
        exec(script, {})
        Path("capture.mfq").write_text(model, "utf-8")
        for command in commands:
            if status := status_of(command.partition("\n")[0].split()[2:]):
                raise SystemExit(status)
        copyfile("traffic.png", PICTURES / "fit.png")


def main() -> None:
    PICTURES.mkdir(exist_ok=True)
    draw_the_fit()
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
