"""A Pygments lexer, registered as `mfq`."""

from pygments.lexer import RegexLexer, words
from pygments.token import Comment, Keyword, Name, Number, Operator, Punctuation, String, Text

_KEYWORDS = """param let import as require advise source state initially emit queue discrete var capacity inflow outflow
variance regime when slices boundary lower upper absorbing reflecting calculus ito stratonovich colors color start
sources stationary given on at rate reach empty full jump down query time seen by of smallest largest where step"""
_BUILTINS = """level top drift prob mean variance quantile density frequency loss_ratio throughput amount delay time_to busy
idle min max abs floor ceil round mod sqrt exp log sum len load Exp Erlang HyperExp Coxian PH Fit CME"""
_DIGITS = r"\d+(?:_\d+)*"
_NAME = r"[^\W\d]\w*"


class MfqLexer(RegexLexer):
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
            (words(_KEYWORDS.split(), suffix=r"\b(?![.(])"), Keyword),
            (words(_BUILTINS.split(), suffix=r"\b"), Name.Builtin),
            (_NAME, Name),
        ]
    }
