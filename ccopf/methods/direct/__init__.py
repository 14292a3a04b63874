"""The direct method: optimise on the samples themselves, with OpenDSS correcting a linear prediction.

From the outside in:

- `search` runs the `stages` from one `position` to the next.
- `sparing` leaves the smallest settings out, and `checking` tries the answer on all the `seen_days`.
- `trust_region` is the loop within a stage, and `rounds` runs each of its choices in OpenDSS.
- `problem`, made in `setting_up`, holds what is chosen (`fleet`, `levers`), the `cost` and the `constraints`.
- `step` minimises the cost as the `prediction` has it, and `rounding` turns that into real settings.
"""
