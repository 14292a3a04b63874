"""The keywords of `Study`, for editors. scripts/write_keywords.py writes them from `Settings`."""

from typing import Any, Literal, TypedDict


class Options(TypedDict, total=False):
    """`Settings` checks the values, and takes each in several forms."""

    feeder: Any
    """The feeder's master .dss file."""
    load: Any
    """A meter file, or a folder of them, with the kW of the loads. Default: the feeder's own load shapes, or
    else synthetic profiles."""
    pv: Any
    """A meter file, or a folder of them, with the AC output of the PV systems. Default: the feeder's own PV
    shapes, or synthetic profiles if no meter file is given."""
    add_pv: Any
    """Add PV to this share of the loads, chosen at random, on a feeder that has none."""
    pv_generators: Any
    """Generators that are really PV, or all. They are replaced by inverters that can take settings."""
    nominal_volts: Any
    """The voltage that counts as 1 pu for low-voltage customers, such as 230. Default: taken from the feeder
    file."""
    controls: Literal["frozen", "active"] | Any
    """Whether regulators and capacitor controls act during the simulation. Default: frozen, but the direct
    method follows the feeder file."""
    standard: Any
    """The standard to meet: en50160, ansi, as61000, or your own file of rules. It replaces the lower and
    upper voltage limits."""
    v_min: Any
    """The lower voltage limit, in pu. Default: 0.95."""
    v_max: Any
    """The upper voltage limit, in pu. Default: 1.05."""
    max_vuf: Any
    """The limit on voltage unbalance (VUF) at three-phase buses, in percent."""
    max_loading: Any
    """The limit on the loading of lines and transformers, in percent of their ratings, or none."""
    eps_v: Any
    """The share of the time for which each limit may be broken, unless a standard states its own. Default:
    0.05."""
    confidence: Any
    """Leave enough margin to meet the limits on future days with this confidence, such as 0.95, or none."""
    horizon_days: Any
    """The number of future days that the confidence covers. Default: as many as are held out."""
    joint: bool
    """Apply the allowed share of the time to all voltage limits together, instead of to each."""
    monitor: Literal["customers", "all"] | Any
    """Where the limits apply: at buses with a load or an inverter, or at all buses but the source. Default:
    customers."""
    exclude: Any
    """Buses to leave out of the limits and of the total unbalance."""
    steps: Any
    """What plan and hosting may change: any of regulators, taps, moves and inverters. Default: all."""
    regulators: bool
    """Choose each regulator's set voltage (vreg), or its tap if the controls are frozen."""
    taps: Any
    """The transformers whose off-load taps may be changed."""
    moves: Any
    """The most laterals, service transformers or customers that may be moved to another phase. Default: 0."""
    keep: Any
    """Elements that must stay on their phases, such as Line.l1."""
    inverters: Literal["file", "ieee1547"] | Any
    """How much kvar inverters can give: what the feeder file allows, or what IEEE 1547 guarantees. Default:
    file."""
    mode: Literal["kvar", "pf", "watt_var", "volt_var"] | Any
    """The kind of inverter setting: a fixed kvar, a power factor, a Watt-VAR curve or a Volt-VAR curve.
    Default: kvar."""
    per: Literal["inverter", "phase", "feeder"] | Any
    """Choose a setting for each inverter, for each phase, or for the whole feeder. A shared setting is in per
    unit of each inverter's rating. Default: inverter."""
    periods: Any
    """Split the day into this many equal periods, each with its own inverter settings. Default: 1."""
    placements: Any
    """How many random orders of customers to add rooftop PV in. 0 leaves rooftop PV out. Default: 20."""
    system_kw: Any
    """The size of each new rooftop system, in kW. Default: the customer's load kW, but at least 4."""
    at: Any
    """Find the largest single PV plant that fits at each of these buses, or at all."""
    method: Literal["quantile", "tuning", "direct"] | Any
    """quantile and tuning are the paper's methods, which freeze the regulators' taps. direct lets regulators
    act, and can choose more than a fixed kvar. Default: quantile, or direct if another option needs it."""
    eps_q: Any
    """The share of the time for which a setpoint may be beyond its inverter's kvar limit. The direct method
    does not use it. Default: 0.05."""
    capping: bool
    """In the simulation, cap each inverter's kvar at what it can deliver. Default: on."""
    map: Any
    """A CSV file with the columns device, column and scale, which says which meter each device follows.
    Default: meters are matched to devices by name."""
    in_order: bool
    """Match meters to devices by their order instead of by name."""
    share_meters: bool
    """Give each load that has no profile a random meter of the load file, scaled to the load's kW."""
    homes: Any
    """Loads and inverters that each follow one synthetic home, where no meter file is given."""
    load_scale: Any
    """Multiply the load profiles by this factor. Default: 1.0."""
    pv_scale: Any
    """Multiply the PV profiles by this factor. Default: 1.0."""
    load_layout: Any
    """A TOML file that says how to read the load file: its columns, unit and time zone. Default: guessed;
    ccopf check prints the guess."""
    pv_layout: Any
    """A TOML file that says how to read the PV file: its columns, unit and time zone. Default: guessed; ccopf
    check prints the guess."""
    load_unit: Literal["kW", "W", "kWh", "Wh"] | Any
    """The unit of the load file. Default: what the file states, or else kW."""
    pv_unit: Literal["kW", "W", "kWh", "Wh"] | Any
    """The unit of the PV file. Default: what the file states, or else kW."""
    date_format: Any
    """How to read ambiguous dates: day-first, month-first, year-first or a strptime pattern."""
    time_label: Literal["start", "end"] | Any
    """Whether the times in a meter file mark the start or the end of each interval. Default: what the file
    shows, or else start."""
    start: Any
    """The date or time of the first row, for a meter file without dates, such as 2024-06-30."""
    step: Any
    """The time step, such as 30min, of synthetic profiles or of a meter file without times."""
    gaps: Literal["drop", "fill"] | Any
    """Drop every time at which a meter in use has no reading, or fill the gaps from similar days. Default:
    drop."""
    trust_meters: Any
    """The loads and inverters, or all, whose meter data are right although they look dead or too low."""
    test_days: Any
    """The number of whole days that are held out to test the settings. Default: 5, but at most a fifth of the
    days; with 8 weeks of data or more, a fifth of the weeks."""
    samples: Any
    """The number of time steps that are drawn to choose the settings on. Default: 2880."""
    sampling: Literal["random", "days"] | Any
    """Draw the samples as random time steps, or as whole days. Default: random."""
    seed: Any
    """The seed of every random choice, such as the held-out days and where PV is added. Default: 0."""
    out: Any
    """The folder to write to. Default: results."""
    baselines: Any
    """What to compare the settings with: any of today, unity_pf, deterministic and volt_var, or none.
    Default: unity_pf, deterministic and, up to 1,000 nodes, volt_var."""
    report: bool
    """Write report.html. Default: on."""
    replay: bool
    """Write replay/run.dss, which repeats the final simulation in plain OpenDSS."""
    jobs: Any
    """The number of workers on this machine. Default: one for each core."""
    scheduler: Any
    """The address of a Dask scheduler to run on."""
    solver: Any
    """The Pyomo solver for the OPF of the paper's methods and of the deterministic baseline. Default: the
    bundled Ipopt."""
