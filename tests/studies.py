"""Parts of a study's data, and of its result, that many tests need."""

import recount


def thinned(study, every, rows=None):
    """The same study on one sample in `every`, of its first `rows`. They are given as meter data."""
    load, pv = study.load_kw[:rows:every], study.pv_kw[:rows:every]
    return study.replace(load=load, pv=pv, load_scale=1, pv_scale=1)


def held_out_profiles(study, result):
    """Options that give only the held-out days of `result` as meter data."""
    times = recount.times(result, "out")
    return {"load": study.load_kw.loc[times], "pv": study.pv_kw.loc[times], "load_scale": 1, "pv_scale": 1}


def total_vuf(result, run):
    return result.summary.at[run, "vuf_total_pct"]
