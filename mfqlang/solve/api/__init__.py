"""The solver for callers who bring arrays in place of a model.

In reading order:

    reals     Python's numbers and arrays as floats, or a ValueError that says what is wrong
    raw       checks of generators and vectors, and `solve_colored`
    matrices  `congestion`: the first-passage matrices of a queue with one regime
    exports   the files of `mfqc compile`: writing, loading and solving them
    layered_exports  the arrays and the solution of format 2, for colors with thresholds and unordered colors
"""
