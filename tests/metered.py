"""Read a meter file whole, as a study that uses every meter in it does."""

from ccopf.inputs.meters.layout import Request, read_layout
from ccopf.inputs.meters.profile import read_meters


def read_profile(source, fill=False, layout=None, **request):
    layout = read_layout(layout, request["kind"])
    return read_meters(source, Request(layout=layout, **request)).profile(fill=fill)


def remarks(notes):
    """The notes, without the two that every file gets if its columns name no device and no unit."""
    return [
        note
        for note in notes
        if "separate meters" not in note and ("kW was assumed" not in note or "mentions" in note)
    ]
