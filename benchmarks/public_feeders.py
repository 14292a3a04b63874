"""Solve public feeders by the direct method, with inverters on 30 % of their loads.

Run: python benchmarks/public_feeders.py [NAME ...]
"""

import logging
import sys

from common import FEEDERS, audit_columns, table

import ccopf

# A feeder with no regulator has the off-load tap of its supply transformer instead.
TAPS = {"European LV": "tr1", "ckt5": "mdv_sub_1"}


def one_row(name: str) -> dict[str, object]:
    facts = ccopf.check_feeder(FEEDERS[name])
    lever = {"taps": TAPS[name]} if name in TAPS else {"regulators": True}
    result = ccopf.Study(feeder=FEEDERS[name], add_pv=0.3, baselines="unity_pf", **lever).solve()
    print(result.verdict, result.regulators, result.details["seconds"], sep="\n", file=sys.stderr)
    runs = (result.details["out_of_sample"], result.details["baselines"]["unity_pf"])
    return {
        "Feeder": name,
        "Nodes": facts["nodes"],
        "Inverters": len(result.setpoints),
        "Model mismatch, pu": f"{facts['model_mismatch_pu']:.0e}",
        "Status": str(result.status),
        "Regulators or taps changed": f"{(result.regulators['value'] != result.regulators['was']).sum()} "
        f"of {len(result.regulators)}",
        "Time beyond the worst limit, %": "{:.1f} ({:.1f})".format(
            *(100 * max(r["v_lower"], r["v_upper"]) for r in runs)
        ),
        "Total VUF, %": "{:.2f} ({:.2f})".format(*(run["vuf_total_pct"] for run in runs)),
        **audit_columns(result),
    }


if __name__ == "__main__":
    logging.basicConfig(level="INFO", format="%(asctime)s %(message)s")
    print(table([one_row(name) for name in sys.argv[1:] or FEEDERS]))
