"""An inverter's settings in EPRI's common file format, as rows of parameter and value."""

import hashlib
import re
from urllib.parse import quote

import numpy as np
import pandas as pd

from cosim.data.inverters import kvar_limits
from cosim.data.own_settings import AsFiled
from cosim.data.rules import FixedKvar, InverterRule, PowerFactor, WattVar

_MODES = {"kvar": "CONST_Q", "pf": "CONST_PF", "watt_var": "QP", "volt_var": "QV"}
_ANGLES = np.pi / 2 * np.linspace(0, 1, 33) ** 2
"""The angles of points on the kVA circle. They are closer together near full power, where it turns steep."""
_NEGLIGIBLE = 0.002
"""A curve that passes the kVA by less than this share curtails too little to warn of."""
_LONGEST_COMMENT = 512
_LONGEST_NAME = 100
"""It leaves room for the folder within the 260 characters that Windows allows a path."""
_RESERVED_BY_WINDOWS = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)


def file_name(inverter: str) -> str:
    """A name that is safe on any system, and differs for any two inverters. It escapes as a URL does."""
    name = quote(inverter, safe="")
    if _RESERVED_BY_WINDOWS.match(name) or name.startswith((".", "-", "~")):
        name = f"%{ord(name[0]):02X}{name[1:]}"
    if len(name) > _LONGEST_NAME:
        name = f"{name[:_LONGEST_NAME]}+{hashlib.sha256(inverter.encode()).hexdigest()[:16]}"
    return f"{name}.csv"


def der_settings(inverters: pd.DataFrame, rule: InverterRule, i: int, comment: str) -> pd.DataFrame:
    """The file of the ith of `inverters`. Its nameplate is in W, VA, var and V, its settings in per unit."""
    inverter = inverters.iloc[i]
    nameplate = {
        "NP_P_MAX": inverter["max_kw"],
        "NP_VA_MAX": inverter["kva"],
        "NP_Q_MAX_INJ": min(inverter["max_kvar"], inverter["kva"]),
        "NP_Q_MAX_ABS": min(inverter["max_absorbed_kvar"], inverter["kva"]),
        "NP_AC_V_NOM": inverter["kv"],
        "NP_P_MAX_CHARGE": 0,
        "NP_APPARENT_POWER_CHARGE_MAX": 0,
    }
    enabled = {
        f"{prefix}_MODE_ENABLE": "ENABLED" if mode == rule.mode else "DISABLED"
        for mode, prefix in _MODES.items()
    }
    rows = {
        "MT_FILE_INFO_TYPE": "SS",
        "COMMENT": " ".join(f"Inverter {inverters.index[i]}. {comment}".split())[:_LONGEST_COMMENT],
        **{key: round(1000 * float(value), 6) for key, value in nameplate.items()},
        "NP_NORMAL_OP_CAT": "CAT_B",
        "NP_ABNORMAL_OP_CAT": "CAT_III",
        **({} if inverter["kvar_priority"] else _capability_curves(inverters.iloc[[i]])),
        **{f"{key}-SS": value for key, value in (enabled | _of_rule(rule, i, inverter["kva"])).items()},
    }
    return pd.DataFrame({"PARAMETER": list(rows), "VALUE": list(rows.values())})


def curtailed_in_the_field(inverters: pd.DataFrame, rule: InverterRule) -> list[str]:
    """The inverters that would give up kW under these files, where the study had them give up kvar.

    Whatever its capability curve, a device cuts its kW where a Watt-VAR curve passes its kVA.
    """
    if not isinstance(rule, WattVar) or inverters["kvar_priority"].any():
        return []
    kw = np.linspace(0, 1, 101)[:, None] * inverters["max_kw"].to_numpy(float)
    apparent = np.hypot(kw, rule.request(inverters, kw)).max(axis=0)
    return list(inverters.index[apparent > (1 + _NEGLIGIBLE) * inverters["kva"].to_numpy(float)])


def _capability_curves(inverter: pd.DataFrame) -> dict[str, str]:
    """The most kvar at each kW, for one inverter. Without it, OpenDER assumes what IEEE 1547 guarantees."""
    kva, rated, starts, full, *most_kvar = inverter[
        ["kva", "max_kw", "no_vars_below_kw", "full_vars_from_kw", "max_kvar", "max_absorbed_kvar"]
    ].to_numpy(float)[0]
    on_the_circle = np.sqrt(kva**2 - np.minimum([*most_kvar, *kva * np.sin(_ANGLES)], kva) ** 2)
    kw = np.unique(np.clip([0, starts - 1e-5 * rated, starts, full, rated, *on_the_circle], 0, rated))
    absorbed, injected = kvar_limits(inverter, kw[:, None])

    def listed(values: np.ndarray) -> str:
        return " ".join(f"{abs(value):.7g}" for value in values.ravel().round(7).tolist())

    power = listed(kw / (rated or 1.0))
    return {
        "P_Q_INJ_PU": power,
        "Q_MAX_INJ_PU": listed(injected / kva),
        "P_Q_ABS_PU": power,
        "Q_MAX_ABS_PU": listed(absorbed / kva),
    }


def _of_rule(rule: InverterRule, i: int, kva: float) -> dict[str, object]:
    """The parameters that describe the ith inverter's setpoint or curve."""

    def tidy(value: float) -> float:
        return round(float(value), 9) + 0.0  # adding 0 turns -0.0 into 0.0

    if isinstance(rule, FixedKvar):
        return {"CONST_Q": tidy(rule.kvar[i] / kva)}
    if isinstance(rule, PowerFactor):
        return {"CONST_PF": tidy(abs(rule.pf[i])), "CONST_PF_EXCITATION": "INJ" if rule.pf[i] > 0 else "ABS"}
    assert not isinstance(rule, AsFiled), "inverters that keep their settings need no file"
    points = list(enumerate(zip(rule.curves.x[:, i], rule.curves.y[:, i], strict=True), start=1))
    settings: dict[str, object] = {}
    if isinstance(rule, WattVar):
        # A device runs its curve on from P1 to the points for charging. These keep it level down to no power.
        for k, (p, q) in points:
            settings |= {f"QP_CURVE_P{k}_GEN": tidy(p), f"QP_CURVE_Q{k}_GEN": tidy(q)}
            settings[f"QP_CURVE_Q{k}_LOAD"] = tidy(rule.curves.y[0, i])
        return settings
    settings |= {"QV_VREF": tidy(rule.vref[i]), "QV_VREF_AUTO_MODE": "DISABLED"}
    for k, (v, q) in points:  # the file holds the voltages for a VRef of 1, and a device shifts them
        settings |= {f"QV_CURVE_V{k}": tidy(v - rule.vref[i] + 1), f"QV_CURVE_Q{k}": tidy(q)}
    return settings
