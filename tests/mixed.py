"""A weak feeder with one-phase, line-to-line and three-phase inverters of unlike ratings."""

import pandas as pd
import plain
import regulated

import ccopf

DEVICES = """
Disable PVSystem.roof
Edit Line.second length=6 normamps=150
New Load.shop bus1=b kv=12.47 kw=300 pf=0.9
New PVSystem.one bus1=b.2 phases=1 kv=7.2 kva=300 pmpp=300
New PVSystem.across bus1=b.3.1 phases=1 conn=delta kv=12.47 kva=200 pmpp=240 kvarmax=150 kvarmaxabs=110
New PVSystem.star bus1=b phases=3 kv=12.47 kva=330 pmpp=300
New PVSystem.mesh bus1=a phases=3 conn=delta kv=12.47 kva=250 pmpp=250
New PVSystem.twin bus1=a.2 phases=1 kv=7.2 kva=100 pmpp=90
"""
RATED_KW = {"one": 300, "across": 200, "star": 300, "mesh": 250, "twin": 90}
SENSED = {
    "one": (["b.2"], 7200),
    "across": (["b.3.1"], 12470),
    "star": (["b.1", "b.2", "b.3"], 12470 / 3**0.5),
    "mesh": (["a.1.2", "a.2.3", "a.3.1"], 12470),
    "twin": (["a.2"], 7200),
}


def study(folder, days=5, **options):
    profiles = regulated.profiles(days)
    load = profiles["load"][["h1", "h3"]].set_axis(["town", "shop"], axis=1) * 0.7
    pv = pd.DataFrame(
        {name: profiles["pv"]["h1"] / profiles["pv"]["h1"].max() * kw for name, kw in RATED_KW.items()}
    )
    settings = {"test_days": 1, "baselines": "unity_pf", "report": False, "jobs": 1, "v_min": 0.88}
    return ccopf.Study(feeder=plain.tiny(folder, DEVICES), load=load, pv=pv, **settings | options)
