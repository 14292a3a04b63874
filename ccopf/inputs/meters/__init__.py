"""Meter files as people save them, read into kW on one clock.

`profile.read_meters` opens a `Sheet` of cells (`sources`), and finds its rows and their times (`table`). What
the user's `layout` does not state is then guessed (`guess`), and the `reader` follows the layout. Once a study
has chosen its meters, their `gaps` are filled or dropped, and load and PV are aligned.
"""

from ccopf.inputs.meters.alignment import align
from ccopf.inputs.meters.profile import MeterFile, Profile, read_meters
from ccopf.inputs.meters.request import Request

__all__ = ["MeterFile", "Profile", "Request", "align", "read_meters"]
