"""Text in, tree out. In reading order:

- `tree`: the nodes of the syntax tree.
- `text`: bytes to text, for models and for data.
- `lexer`: text to tokens, and which line ends end a statement.
- `tables`: the grammar's LALR tables, which lark builds and the disk keeps.
- `parser`: runs the tables over the tokens.
- `builders`: the node that each rule of the grammar makes.
- `mistakes`: the messages for syntax errors.
- `formatter`: `mfqc fmt`.
"""

from mfqlang.syntax.parser import parse, parse_expression, parse_query
from mfqlang.syntax.text import read_source, source_from_text

__all__ = ["parse", "parse_expression", "parse_query", "read_source", "source_from_text"]
