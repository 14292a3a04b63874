"""The direct method: optimise on the samples themselves, with OpenDSS correcting a linear prediction.

From the outside in:

- `search` goes from one `position` to the next, by `improving` on it in `stages`.
- `thinning` lets the early rounds on a large feeder run on a few samples.
- `sparing` leaves the smallest settings out, and `checking` tries the answer on all the `seen_days`.
- `trust_region` is the loop within a stage, and `rounds` runs each of its choices in OpenDSS.
- `problem`, made in `setting_up`, holds what is chosen (`fleet`, `levers`), the `cost` and the `constraints`.
- `step` minimises the cost as the `prediction` has it, and `rounding` turns that into real settings.
"""
