"""Tree in, models and measures out. In reading order:

- `eval`: expressions, which become values, or terms if they depend on the state.
- `declarations`: imports, sources, queues and the measures in queries, built with that evaluator.
"""
