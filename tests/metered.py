"""Read a meter file whole, as a study that uses every meter in it does."""

from ccopf.inputs.meters import Request, read_meters


def read_profile(source, fill=False, **request):
    return read_meters(source, Request(**request)).profile(fill=fill)
