"""Choose phase moves: a local search over sets of moves, with OpenDSS judging what a prediction proposes.

From the outside in:

- `choosing` has the steps: mend, balance, drop what does not earn its place, and check on the days seen.
- `explaining` puts the chosen moves in order and says what each is for, or says why there is none.
- `proposals` finds the sets that are worth running, as the `prediction` has them.
- `trials` runs a set in OpenDSS, and `ranking` says which of two sets is the better.
- `parts` tells how each branch draws its power from its bus, and so which moves there are.
- `setting_up` makes the prediction from those.

An *excess* is an array by limit, in pu: how far the limit's critical reading is beyond it, and negative
within it. What a rule *lacks* is the sum of its positive excesses.
"""
