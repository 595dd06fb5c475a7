"""From measured data to a library, judged by the queue that it feeds.

- `findings`: what every fitter returns.
"""
