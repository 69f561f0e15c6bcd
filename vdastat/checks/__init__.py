"""Checks that the data is what a call takes it for. None of them changes a fit or a prediction.

Each check looks at values and gives a finding, which is a few sentences, or "" if it has none.
`training.py` and `new_rows.py` say which checks run where. A finding on good data teaches users to
ignore the rest, so `benchmarks/guards.py` counts those.
"""
