"""`compile`, `fmt`, `lib` and `lsp`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from textwrap import indent

import click

import mfqlang
from mfqlang import limits
from mfqlang.cli import options
from mfqlang.diagnostics import did_you_mean, printable


@click.command("compile")
@click.argument("file", type=options.MODEL_FILE)
@options.file_option(
    "-o", "output", help="A .npz, .mat or .json file.", suffixes=(".npz", ".mat", ".json"), required=True
)
@options.define_option
@options.include_option
@options.queue_option
@options.max_states_option
def compile_model(
    file: str,
    output: Path,
    defines: Sequence[str],
    include: Sequence[str],
    queue: str | None,
    max_states: int | None,
) -> None:
    """Export a queue's generators and blocks, with labelled states."""
    from mfqlang.compile.export import export
    from mfqlang.solve.api.exports import encoded

    program = options.load(file, include)
    with options.showing_warnings(), program._guarded() as found:
        job = program._job(options.parameters(program, defines, allows_sweep=False)[0], max_states=max_states)
        arrays = export(program._model(job, queue, found), job.max_states, found.setdefault)
    options.write_file(output, encoded(arrays, output.suffix.lower()))


@click.command()
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=options.MODEL_FILE)
@click.option("--check", is_flag=True, help="Change nothing; fail if a file is not formatted.")
def fmt(files: Sequence[str], check: bool) -> int:
    """Format files in place, keeping their comments, encoding and line ends."""
    status = 0
    for file in files:
        try:
            complaint = _format_file(file, check)
        except mfqlang.ModelError as problem:
            complaint = str(problem)
        except OSError as problem:
            complaint = printable(f"can't read {file}: {problem.strerror}")
        except click.ClickException as problem:
            complaint = printable(problem.format_message())
        if complaint:
            click.echo(complaint, err=True)
            status = 1
    return status


def _format_file(file: str, only_checks: bool) -> str | None:
    """Says why the file stays unformatted, if it does."""
    from mfqlang.syntax.formatter import formatted_bytes
    from mfqlang.syntax.text import read_bytes

    path = Path(file)
    data = read_bytes(path, limits.FILE_BYTES)
    written = formatted_bytes(data, file)
    if written == data:
        return None
    if only_checks:
        return printable(f"{file} is not formatted")
    # The system lets root write anything, so the mode is read too.
    if not (path.stat().st_mode & 0o222 and os.access(path, os.W_OK)):
        return printable(f"{file} is read-only, so it is left alone; make it writable to format it")
    options.write_file(path, written)
    return None


@click.command()
@click.argument("name", required=False)
@options.include_option
def lib(name: str | None, include: Sequence[str]) -> None:
    """List the libraries, or describe one, or one thing in them."""
    from mfqlang.catalog import library_paths, read_library
    from mfqlang.resources import search_folders

    paths = library_paths(search_folders(include))
    if name and name.endswith(".mfq") and Path(name).is_file():
        paths = {name: Path(name)}
    libraries = []
    for known, path in paths.items():
        try:
            libraries.append(read_library(known, path))
        except (mfqlang.ModelError, OSError) as problem:
            click.echo(f"skipped {problem}", err=True)
    lines, names = [], []
    for library in libraries:
        is_named = name in (
            library.name,
            library.name.removeprefix("std."),
            library.name.removesuffix(".mfq"),
        )
        entries = [entry for entry in library.entries if name is None or is_named or entry.name == name]
        names += [library.name, *(entry.name for entry in library.entries)]
        if entries or is_named:
            lines += [
                "",
                library.import_line,
                *([indent(library.description, "# ")] if is_named and library.description else []),
            ]
        for entry in entries:
            lines += (
                [f"  {entry.name:18} {entry.summary}".rstrip()]
                if name is None
                else ["", entry.signature, indent(entry.description, "  ")]
            )
    if not lines:
        hint = did_you_mean(name or "", names) or "`mfqc lib` lists them"
        raise click.BadParameter(f"no library offers `{name}`; {hint}", param_hint="NAME")
    click.echo(printable("\n".join(lines[1:])))


@click.command()
@options.include_option
@click.option("--stdio", is_flag=True, expose_value=False, help="Changes nothing; editors pass it.")
@click.option("--clientProcessId", hidden=True, expose_value=False)
def lsp(include: Sequence[str]) -> None:
    """Serve an editor, by the Language Server Protocol on standard input and output."""
    from mfqlang.editor.worker import Worker

    folders = [os.path.abspath(folder) for folder in include]
    worker = Worker(folders)  # it starts up while the server does
    from mfqlang.editor.server import serve

    serve(worker, folders)
