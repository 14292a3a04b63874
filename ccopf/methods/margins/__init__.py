"""The paper's two methods, `quantile` and `tuning`. They differ in how they set the margins of an OPF."""
