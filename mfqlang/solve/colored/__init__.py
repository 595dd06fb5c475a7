"""Colored queues, whose fluid lies in a stack of colors, and whose rates depend on the color on top.

In reading order:

    stack       the blocks of each color, and which phases can occur
    folding     from the top color down: each color's first-return matrix Ψ
    law         from the empty queue up: the law in the long run, or at an exponential time
    amounts     integrals of that law, over the total level or over each color's amount
    coupled     unordered colors: the first-return matrices of all colors at once, by Newton's method
    unordered   their long-run law, and the means of their amounts
    periods     the length and the peak of a busy period
    peak_slope  the slope of the ODE for that peak
    sojourn     the time until the level is back where a jump began
"""
