"""Meter files as people save them, read into kW on one clock.

`profile.read_meters` opens a `Sheet` (`sources`), reads it in its layout (`layouts`, `days`, `public`), and
converts its `units`. Once a study has chosen its meters, their `gaps` are filled or dropped, and load and PV
are aligned.
"""

from ccopf.inputs.meters.alignment import align
from ccopf.inputs.meters.profile import MeterFile, Profile, read_meters
from ccopf.inputs.meters.request import Request

__all__ = ["MeterFile", "Profile", "Request", "align", "read_meters"]
