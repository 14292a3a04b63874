"""What a result says in words."""

from ccopf.results.supporting_text import details


def in_the_report(result):
    """The verdict, and the sentences beneath it."""
    return "\n".join([result.verdict, *details(result.facts)])
