"""The figures of the case studies. Each is drawn from the tables alone, on a figure that it is given."""
