"""Do what a doubting engineer would: run the files that we hand over in plain OpenDSS, and compare.

`days` picks the samples, `plain` steps through them, and `compare` checks the study against that run.
Nothing here uses the Monte Carlo's code or its edits, so that a fault in those cannot hide.
"""
