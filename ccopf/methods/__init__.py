"""From inputs to a result. `pipeline` runs one of the methods, then has its outcome judged.

The paper's two methods, `quantile` and `tuning`, try margins on an OPF; `direct` optimises on the samples.
"""
