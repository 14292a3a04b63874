"""Choose phase moves: a local search over sets of moves, with OpenDSS judging what a prediction proposes.

From the outside in:

- `choosing` has the steps: mend, balance, drop what does not earn its place, and check on the days seen.
- `proposals` finds the sets that are worth running, as the `prediction` has them.
- `trials` runs a set in OpenDSS, and `ranking` says which of two sets is the better.
- `parts` tells how each branch draws its power from its bus, and so which moves there are.
- `setting_up` makes the prediction from those.
"""
