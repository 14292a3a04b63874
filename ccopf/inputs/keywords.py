"""The keywords of `Study`, for editors. scripts/write_keywords.py writes them from `Settings`."""

from typing import Any, Literal, TypedDict


class Options(TypedDict, total=False):
    """`Settings` checks the values, and takes each in several forms."""

    feeder: Any
    """The feeder's master .dss file."""
    load: Any
    """Meter file or folder of loads, a column or meter for each Load."""
    pv: Any
    """Meter file or folder of PV output (AC), a column or meter for each PVSystem."""
    standard: Any
    """The rules to hold, in place of v_min and v_max: en50160, ansi, as61000 or a file of rules."""
    method: Literal["quantile", "tuning", "direct"] | Any
    """direct plans for the feeder as it runs; the paper's two methods freeze its taps."""
    regulators: bool
    """Also choose the regulators' settings: vreg where they act, the tap where they are frozen."""
    inverters: Literal["file", "ieee1547"] | Any
    """What inverters can do: as the feeder file has it, or only what IEEE 1547 guarantees."""
    confidence: Any
    """Hold the limits on unseen days with this confidence, such as 0.95; or none."""
    out: Any
    """Result folder."""
    mode: Literal["kvar", "pf", "watt_var", "volt_var"] | Any
    """What inverters are given: a fixed kvar, a power factor, or a curve against power or voltage."""
    per: Literal["inverter", "phase", "feeder"] | Any
    """One setting, in per unit of rating, for each inverter, each phase connection or the feeder."""
    taps: Any
    """Also choose the off-load tap of these transformers, comma-separated."""
    moves: Any
    """Also move at most so many laterals, service transformers or customers to other phases."""
    keep: Any
    """Elements, comma-separated, that must stay on their phases, such as Line.l1."""
    periods: Any
    """Equal periods of the day, each with its own setpoints."""
    steps: Any
    """What plan and hosting may change: any of regulators, taps, moves, inverters. Default: all."""
    placements: Any
    """How many random orders of customers get rooftop PV; 0 for only the plants of at."""
    system_kw: Any
    """The size of each new rooftop system. Default: the customer's kW, and at least 4."""
    at: Any
    """Buses, comma-separated or all, at each of which to find the largest plant."""
    v_min: Any
    """Lower voltage limit, pu."""
    v_max: Any
    """Upper voltage limit, pu."""
    max_vuf: Any
    """Hold each three-phase bus's VUF to this percentage, for all but eps_v of the time."""
    max_loading: Any
    """Hold each rated line and transformer to this percentage of its rating, likewise; or none."""
    eps_v: Any
    """Allowed probability of breaking a limit, unless a standard states its own."""
    joint: bool
    """eps_v bounds the share of samples with a violation anywhere."""
    horizon_days: Any
    """Days that the confidence is for. Default: the held-out days."""
    monitor: Literal["customers", "all"] | Any
    """Hold the limits at buses with a load or inverter, or at all but the source bus."""
    exclude: Any
    """Buses, comma-separated, left out of the limits and the objective."""
    eps_q: Any
    """Allowed probability that a setpoint is past an inverter's limit."""
    capping: bool
    """Inverters hold their kVA limit in evaluation."""
    add_pv: Any
    """Share of the loads that get an inverter, placed by seed."""
    pv_generators: Any
    """Generators, comma-separated or all, that are solar: they become inverters that take settings."""
    nominal_volts: Any
    """The nominal voltage of low-voltage customers, such as 230. Default: from the file."""
    controls: Literal["frozen", "active"] | Any
    """Whether regulators and capacitor controls act. By default only with direct, if the file's do."""
    map: Any
    """CSV of device,column,scale that replaces matching by name."""
    in_order: bool
    """Assign columns to devices in order, not by name."""
    share_meters: bool
    """Give loads with no profile the load file's meters, drawn by seed and scaled to their kW."""
    homes: Any
    """Loads and inverters that each get one synthetic home when no file is given."""
    load_scale: Any
    """Multiplier on the load profiles."""
    pv_scale: Any
    """Multiplier on the PV profiles."""
    load_layout: Any
    """How to read the load file: its time, zone, meter, rows, readings and unit. Default: guessed."""
    pv_layout: Any
    """How to read the PV file, likewise. check prints the layout that it used."""
    load_unit: Literal["kW", "W", "kWh", "Wh"] | Any
    """Unit of the load file. Default: what it states, else kW."""
    pv_unit: Literal["kW", "W", "kWh", "Wh"] | Any
    """Unit of the PV file. Default: what it states, else kW."""
    date_format: Any
    """For ambiguous dates: day-first, month-first or a strptime pattern."""
    time_label: Literal["start", "end"] | Any
    """Whether a meter file's times start or end their intervals. Default: as it shows, else start."""
    start: Any
    """The first date or time of a meter file that has no dates."""
    step: Any
    """The step of a meter file that has no times, or of synthetic profiles, such as 30min."""
    gaps: Literal["drop", "fill"] | Any
    """Drop each time at which a meter in use has a gap, or fill gaps from like days."""
    test_days: Any
    """Whole days held out. Default: 5, at most a fifth; from 8 weeks on, a fifth of the weeks."""
    samples: Any
    """Rows to draw (all, if there are fewer)."""
    sampling: Literal["random", "days"] | Any
    """Draw random rows, or whole days."""
    seed: Any
    """Fixes the held-out days, the draw, and where added PV goes."""
    baselines: Any
    """Any of today, unity_pf, deterministic, volt_var, or none. Default: the last three; in plan, today."""
    report: bool
    """Write report.html."""
    replay: bool
    """Write replay/run.dss, which plays the held-out days in plain OpenDSS."""
    jobs: Any
    """Local workers. Default: all cores."""
    scheduler: Any
    """Address of a Dask scheduler to run on."""
    solver: Any
    """An NLP solver that Pyomo knows. Default: the bundled Ipopt."""
