"""From measured data to a library, judged by the queue that it feeds.

- `findings`: what every fitter returns.
- `sizes`: a phase-type law for sizes or durations.
- `arrivals`: a source of events for measured times.
"""
