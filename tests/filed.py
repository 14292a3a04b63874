"""Settings that feeder files give their own inverters, for the feeder of `unbroken`."""

import unbroken

CURVES = """
Edit Vsource.source pu=1.045
New XYCurve.vv npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] yarray=[0.44 0.44 0 0 -0.44 -0.44]
New XYCurve.vw npts=4 xarray=[0.5 1.025 1.07 1.5] yarray=[1 1 0.2 0.2]
New XYCurve.slope npts=2 xarray=[1.02 1.04] yarray=[0 -0.1]
New XYCurve.wv npts=4 xarray=[0 0.4 1 2] yarray=[0 0 -0.4 -0.4]
New XYCurve.wpf npts=4 xarray=[0 0.5 1 2] yarray=[-1 -1 -0.9 -0.9]
"""
_TIGHT = "VarChangeTolerance=0.0005 ActivePChangeTolerance=0.0005"
VOLT_WATT = f"New InvControl.c mode=voltwatt voltwatt_curve=vw {_TIGHT}"
VOLT_VAR = f"New InvControl.c mode=voltvar vvc_curve1=vv {_TIGHT}"
BOTH = f"New InvControl.c combimode=vv_vw vvc_curve1=vv voltwatt_curve=vw RefReactivePower=varmax {_TIGHT}"
FARM = "New PVSystem.farm bus1=end kv=12.47 pmpp=600 kva=600 yearly=sun\n"
SETTINGS = {
    "power factors": "BatchEdit PVSystem..* pf=-0.95\nEdit PVSystem.h1 pf=0.98",
    "kvar, which has priority": "Edit PVSystem.h1 pf=0.9 kvar=-200\nEdit PVSystem.h2 kvar=400 pf=-0.9",
    "kvar behind kW": "BatchEdit PVSystem..* WattPriority=yes kvar=-250",
    "a power factor that has priority": "BatchEdit PVSystem..* kva=280 PFPriority=yes pf=-0.9",
    "kvar that stops at dusk": "Edit PVSystem.h2 kvar=-150 VarFollowInverter=yes %cutin=0.01 %cutout=0.01",
    "Volt-VAR of the spare kVA": VOLT_VAR,
    "Volt-VAR of the limits": f"BatchEdit PVSystem..* kvarMaxAbs=200\n{VOLT_VAR} RefReactivePower=varmax",
    "a curve that runs on past its ends": f"{VOLT_VAR} vvc_curve1=slope",
    "sensing elsewhere": f"{VOLT_VAR} DERList=[PVSystem.h2] MonBus=[mid.3] MonBusesVbase=[7100]",
    "the highest phase": f"{FARM}{BOTH} MonVoltageCalc=max",
    "a phase by its number": f"{FARM}{VOLT_VAR} DERList=[PVSystem.farm] MonVoltageCalc=3",
    "an inverter that comes after the control": f"{VOLT_VAR}\n{FARM}",
    "Volt-Watt": VOLT_WATT,
    "Volt-Watt of the sun": f"{VOLT_WATT} VoltWattYAxis=PAvailablePU",
    "Volt-Watt of the kVA": f"{VOLT_WATT} VoltWattYAxis=KVARatingPU",
    "Volt-Watt and a power factor": f"BatchEdit PVSystem..* pf=-0.98\n{VOLT_WATT}",
    "Volt-VAR and Volt-Watt": BOTH,
    "Watt-VAR": "New InvControl.c mode=wattvar wattvar_curve=wv RefReactive=varmax VarChangeTolerance=10",
    "Watt-PF": "New InvControl.c mode=wattpf wattpf_curve=wpf",
    "a control that is edited and solved": f"{VOLT_WATT}\nSolve\nInvControl.c.mode=voltvar\n~ vvc_curve1=vv",
}
WIDE_BAND = unbroken.WIDE_BAND.replace(" %cutin=0 %cutout=0", "")


def feeder(folder, settings, regulators=unbroken.NO_REGULATORS, days=10):
    """Its inverters never cut out, unless the `settings` say so."""
    inverters = unbroken.INVERTERS + "BatchEdit PVSystem..* %cutin=0 %cutout=0\n"
    more = CURVES + settings.replace("yearly=sun", "yearly=sun %cutin=0 %cutout=0")
    return unbroken.feeder(folder, more, regulators, inverters, days)
