"""Meter files as people save them, read into kW on one clock."""

from ccopf.profiles.meters.alignment import align
from ccopf.profiles.meters.profile import Profile, read_profile

__all__ = ["Profile", "align", "read_profile"]
