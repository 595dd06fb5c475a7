"""Text in, tree out."""

from mfqlang.syntax.parser import parse, parse_expression, parse_query
from mfqlang.syntax.text import read_source, source_from_text

__all__ = ["parse", "parse_expression", "parse_query", "read_source", "source_from_text"]
