"""The three case studies of Girigoudar, Hou and Roald's paper, on any study."""

from ccopf.jobs.paper.paper import run_paper

__all__ = ["run_paper"]
