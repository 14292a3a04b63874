"""The audit on sound studies, what it costs, and what cutting a run into stretches changes.

Run: python benchmarks/audit.py
"""

import logging
from unittest import mock

from common import DATA, RECOMMENDED, audit_columns, table

import ccopf
from cosim.montecarlo import timeline

STUDIES = {
    "Bundled IEEE 13": (None, {"regulators": True}),
    "Bundled street": (ccopf.example("street"), {}),
    "IEEE 34": (DATA / "studies/ieee34", {"regulators": True}),
    "IEEE 123": (DATA / "studies/ieee123", {"regulators": True}),
    "IEEE 123, a year": (DATA / "studies/ieee123_year", {"regulators": True}),
    "European LV": (DATA / "studies/european_lv", {"taps": "tr1"}),
}
COMPARED_WITH_ONE_STRETCH = ("IEEE 34", "IEEE 123")


def one_row(name: str) -> dict[str, str]:
    path, options = STUDIES[name]
    study = ccopf.Study(path, **RECOMMENDED, **options)
    result, change = study.solve(), ""
    if name in COMPARED_WITH_ONE_STRETCH:
        study = study.replace(baselines=())
        in_stretches = study.validate(result).facts.judged.vuf_total_pct
        with mock.patch.object(timeline, "_STRETCH_SAMPLES", len(study.load_kw)):
            unbroken = study.validate(result).facts.judged.vuf_total_pct
        change = f"{100 * (in_stretches / unbroken - 1):+.1f} %"
    return {"Study": name, **audit_columns(result), "Change in total VUF from running in stretches": change}


if __name__ == "__main__":
    logging.disable()
    print(table([one_row(name) for name in STUDIES]))
