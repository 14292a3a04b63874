"""The synthetic homes of the bundled study beside the measured data, both as scaled for IEEE 13.

Run: python benchmarks/profiles.py
"""

import numpy as np
import pandas as pd
from common import MEASURED, table

import ccopf


def statistics(kw: pd.DataFrame) -> dict[str, float]:
    total, daily = kw.sum(axis=1), kw.sum(axis=1).resample("D").mean()
    return {
        "mean of a house, kW": kw.mean().mean(),
        "99th percentile of a house, kW": kw.quantile(0.99).mean(),
        "99th percentile of a one-minute step, kW": kw.diff().abs().quantile(0.99).mean(),
        "correlation with the minute before": kw.apply(pd.Series.autocorr).mean(),
        "correlation between houses": kw.corr().to_numpy()[np.triu_indices(kw.shape[1], 1)].mean(),
        "spread of daily totals, sd/mean": daily.std() / daily.mean(),
        "hour of the mean peak": total.groupby(total.index.hour).mean().idxmax(),
    }


def main() -> None:
    studies = {"synthetic": ccopf.Study(), "measured": ccopf.Study(**MEASURED)}
    columns = {
        f"{kind}, {name}": statistics(study.load_kw if kind == "Load" else study.pv_kw)
        for kind in ("Load", "PV")
        for name, study in studies.items()
    }
    print(table(pd.DataFrame(columns).map("{:.3g}".format).reset_index(names="").to_dict("records")))


if __name__ == "__main__":
    main()
