"""The direct method: optimise on the samples themselves, with OpenDSS correcting a linear prediction.

`search` is the loop, and `rounds` runs each choice in OpenDSS. From that run `prediction` says what other
settings would do to every sample, and `step` finds those that best meet the `goal`. `levers` are the
regulator settings and taps that may be chosen.
"""
