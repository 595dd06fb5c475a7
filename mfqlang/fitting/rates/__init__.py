"""A source fitted to measured rates. Inside, time is counted in steps and the mean rate is 1.

- `fitter`: from the data to `Findings`; `search` tries models of several shapes, and keeps the best.
- `replay`: the queues that judge a fit, fed by the data.
- `chain`: a Markov source, and its exact loss in those queues.
- `tuning`: moves a model's numbers until its losses are the data's.
- `hidden`: regimes in a series, by a hidden Markov model.
- `tunable`: a model of data without a cycle, and `regimes` its first guesses.
- `cycles`: a model of data with one, `calendar` its first guesses, and `sample_path` its losses while it is tuned.
- `writing`: a model as text.
- `compiled`: the loops over single samples.
"""
