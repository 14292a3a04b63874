"""The iterative methods. Each tries margins on a `Problem`, which remembers every attempt."""
