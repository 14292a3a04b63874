"""The iterative methods. Each tries margins on a `Problem`, which keeps the best attempt."""
