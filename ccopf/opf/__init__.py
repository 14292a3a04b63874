"""The optimiser's own physics: the network's equations, the paper's OPF on them, and their sensitivities.

This is the only package that imports Pyomo or CasADi.
"""
