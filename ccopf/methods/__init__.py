"""Ways to find settings. Each returns a `Solution`, and knows nothing of results.

`margins` holds the paper's two methods, which tighten an OPF's limits. `direct` optimises on the samples.
"""
