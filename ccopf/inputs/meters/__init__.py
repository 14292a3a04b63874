"""Meter files as people save them, read into kW on one clock."""

from ccopf.inputs.meters.alignment import align
from ccopf.inputs.meters.profile import Profile, read_profile

__all__ = ["Profile", "align", "read_profile"]
