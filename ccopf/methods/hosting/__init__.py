"""Find how much more PV fits on a feeder. docs/internals.md describes the method.

Start at capacity.py, which finds the first level of PV that breaks a rule. It asks predictor.py where to
look, and trials.py to run that level in OpenDSS. choosing.py finds the settings that take the most PV.
"""
