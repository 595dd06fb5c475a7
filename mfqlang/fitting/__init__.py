"""From measured data to a library, judged by the queue that it feeds. In reading order:

- `fitted`: `fit` and `Fit`, which call the rest and put the library together.
- `request`: the options of a fit, and their checks.
- `samples`: the data, and their checks. They come from `columns` of files, or from Python's `arrays`.
- `findings`: what every fitter returns.
- `verdict`: how far the model's queues are from the data's.
- `report` and `plot`: the findings as text and as a picture.

There is a fitter for each kind of data:

- `rates`: a source of flow for measured rates.
- `sizes`: a phase-type law for sizes or durations.
- `arrivals`: a source of events for measured times.
"""
