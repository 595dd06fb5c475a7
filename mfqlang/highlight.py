"""A Pygments lexer, registered as `mfq`."""

from pygments.lexer import RegexLexer, words
from pygments.token import Comment, Keyword, Name, Number, Operator, Punctuation, String, Text

from mfqlang.ir.vocabulary import KEYWORDS, builtin_names

_DIGITS = r"\d+(?:_\d+)*"
_NAME = r"[^\W\d]\w*"


class MfqLexer(RegexLexer):
    """Colors a model by regular expressions alone, so it also serves text that does not parse."""

    name = "mfqlang"
    aliases = ["mfq", "mfqlang"]  # noqa: RUF012
    filenames = ["*.mfq"]  # noqa: RUF012

    tokens = {  # noqa: RUF012
        "root": [
            (r"\s+", Text.Whitespace),
            (r"#.*", Comment.Single),
            (r'"[^"\n]*"', String),
            (rf"({_DIGITS}(\.(?!\.)({_DIGITS})?)?|\.{_DIGITS})([eE][-+]?{_DIGITS})?", Number),
            (r"\.\.|->|[-+*/^<>=!−]+", Operator),
            (rf"\.{_NAME}", Name.Attribute),
            (r"[()\[\]{},;]", Punctuation),
            (words(["and", "or", "not", "if", "then", "else", "for", "in"], suffix=r"\b"), Keyword),
            (words(["true", "false", "inf"], suffix=r"\b"), Keyword.Constant),
            # Keywords are contextual, so a word that stands where only a name can is a name.
            (rf"(?<=state ){_NAME}|(?<=-> ){_NAME}|{_NAME}(?=\s*(->|=(?!=)))", Name),
            (words(KEYWORDS.split(), suffix=r"\b(?![.(])"), Keyword),
            (words(sorted(builtin_names()), suffix=r"\b"), Name.Builtin),
            (_NAME, Name),
        ]
    }
