"""Expressions, evaluated as far as compile time allows. In reading order:

- `values`: the language's values, and the operations on them.
- `ranges`: the values of `first..last step s`.
- `scope`: names, and the order in which they are looked up.
- `evaluator`: the rule for each kind of expression.
- `callables`: what can be called or has members, and how arguments meet parameters.
- `functions`: `let`.
- `builtins`: the built-in functions.
- `laws`: the built-in laws, `Clock` and `Trace`, and the members of a law.
- `uncertain`: the error of a result whose inexact input decides a comparison, a law or an index.
- `hints`: what to suggest for an unknown name.
"""
