"""`mfqc lsp`, the language server. In reading order:

- `pieces`: cuts a text into statements, even if it does not parse.
- `recovery`: the tree of an unfinished file, with a stand-in for each broken statement.
- `symbols`: what a name can stand for, and the built-in ones.
- `scopes`: which names each place of a file sees, found without evaluating anything.
- `members`: what can follow a dot.
- `names`: the faults that those three show: unknown names and wrong arguments.
- `elaboration`: the other faults, found by building the models. Nothing is solved.
- `worker`: runs that in a process of its own, with limits on time and memory.
- `cursor`: hover, definition and completion at one place.
- `documents`: an open text, and the protocol's positions in it.
- `checker`: checks each document after a change, in the background.
- `server`: the protocol, through pygls.
"""
