"""Solve public feeders with inverters on 30 % of their loads, and follow the advice where limits fail.

Run: python benchmarks/public_feeders.py [NAME ...]
"""

import sys

from common import FEEDERS, table

import ccopf


def main(names: list[str]) -> None:
    rows = []
    for name in names:
        facts = ccopf.check_feeder(FEEDERS[name])
        study = ccopf.Study(feeder=FEEDERS[name], add_pv=0.3, baselines="unity_pf")
        advice = [{}]
        while advice:
            changes = advice.pop(0)
            result = study.replace(**changes).solve()
            if not changes and result.details["explanation"]:
                advice = result.details["explanation"]["suggestions"]
            settings, vuf = result.details["settings"], result.summary["vuf_total_pct"]
            held_out = result.details["out_of_sample"]
            rows.append(
                {
                    "feeder": name,
                    "nodes": facts["nodes"],
                    "inverters": len(result.setpoints),
                    "mismatch, pu": f"{facts['model_mismatch_pu']:.0e}",
                    "limits, pu": f"{settings['v_min']}–{settings['v_max']}",
                    "ε_v": settings["eps_v"],
                    "status": str(result.status),
                    "worst held-out share": f"{max(held_out['v_lower'], held_out['v_upper']):.3f}",
                    "held-out VUF, %": f"{vuf['out_of_sample']:.2f}",
                    "at unity power factor": f"{vuf['unity_pf']:.2f}",
                }
            )
            print(rows[-1], file=sys.stderr)
    print(table(rows))


if __name__ == "__main__":
    main(sys.argv[1:] or list(FEEDERS))
