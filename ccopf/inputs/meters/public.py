"""Public sources whose files do not say what their columns mean."""

import numpy as np

from ccopf.files.tables import shown
from ccopf.inputs.meters.clock import HOUR
from ccopf.inputs.meters.dates import DAY, time_of_day
from ccopf.inputs.meters.grid import Readings, Timeline, arrange, merge_repeats
from ccopf.inputs.meters.labels import meter_numbers
from ccopf.inputs.meters.request import Request
from ccopf.inputs.meters.sheet import Sheet, check_size, texts
from ccopf.inputs.meters.stamps import Stamps, TimeColumns, find_time_columns, read_stamps
from cosim.errors import InputError, listing

_CIRCUITS = ("use", "grid", "gen", "solar", "solar2")
_CATEGORIES = ("GC", "CL", "GG")
_HALF_HOUR = 1800


def _places(sheet: Sheet) -> dict[str, int]:
    return {" ".join(name.lower().replace("_", " ").split()): p for p, name in enumerate(sheet.header.names)}


def _check_once(sheet: Sheet, used: list[int]) -> None:
    names = [name.lower() for name in sheet.header.names]
    for place in used:
        if names.count(names[place]) > 1:
            sheet.faults.add(sheet.header.row, names[place], "more than one column has this name; keep one")


def is_pecan_street(sheet: Sheet) -> bool:
    places = _places(sheet)
    return "dataid" in places and any(circuit in places for circuit in _CIRCUITS)


def is_ausgrid(sheet: Sheet) -> bool:
    return {"customer", "consumption category", "date"} <= set(_places(sheet))


def is_pvgis(sheet: Sheet) -> bool:
    return {"time", "h sun"} <= set(_places(sheet))


def read_pvgis(sheet: Sheet, request: Request) -> Readings:
    """P is in W. Each hour is stamped, in UTC, with the minute of its satellite image."""
    places = _places(sheet)
    if "p" not in places:
        raise InputError(f"{sheet.name} is from PVGIS, but has no column P; download it with PV power")
    time = places["time"]
    frame = sheet.body(time, [time], [places["p"]])
    hours = read_stamps(sheet, frame, TimeColumns(time, None, [time]), request).clock // HOUR * HOUR
    stamps, rows = Stamps(hours, np.zeros(len(hours)), "start"), frame.index.to_numpy()
    timeline, table, rows = arrange(sheet, stamps, sheet.numbers(frame, [places["p"]]), rows, ["P"])
    return Readings(timeline, table[:, 0], ["p"], ["W"], rows)


def read_pecan_street(sheet: Sheet, request: Request) -> Readings:
    """PV is solar + solar2, or else gen. Load is use, or else grid + PV."""
    places, time, kind = _places(sheet), find_time_columns(sheet), request.kind
    wanted = _CIRCUITS if kind == "load" else _CIRCUITS[2:]
    circuits = [circuit for circuit in wanted if circuit in places]
    needed = wanted[:2] if kind == "load" else wanted
    if not set(needed) & set(circuits):
        raise InputError(f"{sheet.name} is a Pecan Street export with no column {' or '.join(needed)}")
    columns = [places[circuit] for circuit in circuits]
    _check_once(sheet, columns)
    frame = sheet.body(time.main, [*time.used, places["dataid"]], columns)
    stamps = read_stamps(sheet, frame, time, request)
    series, homes = meter_numbers(sheet, frame, places["dataid"])
    values = sheet.numbers(frame, columns)
    timeline, table, _ = arrange(sheet, stamps, values, frame.index.to_numpy(), circuits, series, len(homes))

    absent = np.full(table.shape[:2], np.nan)
    kw = {name: table[:, :, circuits.index(name)] if name in circuits else absent for name in _CIRCUITS}
    # A circuit that is empty throughout is one that the home lacks. Any other blank is a gap.
    has = {name: ~np.isnan(kw[name]).all(axis=0) for name in _CIRCUITS}
    fitted = {name: np.where(has[name], kw[name], 0.0) for name in _CIRCUITS[2:]}
    has_solar = has["solar"] | has["solar2"]
    pv = np.where(has_solar, fitted["solar"] + fitted["solar2"], fitted["gen"])
    if kind == "load":
        if not {"gen", "solar", "solar2"} & set(circuits) and not has["use"].all():
            sheet.notes.append(f"{sheet.name} has no column solar, so load is grid alone, net of any PV.")
        return Readings(
            timeline, np.where(has["use"], kw["use"], kw["grid"] + pv), homes, ["kW"] * len(homes)
        )
    return _those_with(
        sheet, has_solar | has["gen"], Readings(timeline, pv, homes, ["kW"] * len(homes)), "PV"
    )


def _those_with(sheet: Sheet, present: np.ndarray, readings: Readings, what: str) -> Readings:
    if present.all():
        return readings
    if not present.any():
        raise InputError(f"{sheet.name} has no {what} readings for any home")
    homes = np.array(readings.meters)
    sheet.notes.append(f"{sheet.name}: left out homes with no {what}: {listing(homes[~present].tolist())}.")
    units = readings.units[: present.sum()]
    return Readings(readings.timeline, readings.values[:, present], homes[present].tolist(), units)


def _half_hours(sheet: Sheet) -> list[int]:
    """The positions of the 48 half hours, in the order of the day. Each is labelled by its end."""
    ends = [(time_of_day(name), place) for place, name in enumerate(sheet.header.names) if ":" in name]
    slots = sorted(((end[0] - _HALF_HOUR) % DAY, place) for end, place in ends if end)
    places = [place for _, place in slots]
    if [start for start, _ in slots] != list(range(0, DAY, _HALF_HOUR)):
        raise InputError(
            f"{sheet.name} is an Ausgrid file, so row {sheet.header.row} needs each of the 48 columns "
            f"0:30, 1:00, ..., 23:30, 0:00 once; it has {len(slots)} such columns"
        )
    if places[-1] == places[0] - 1:
        raise InputError(
            f"{sheet.name} starts its days with the column 0:00, where Ausgrid ends them with it; "
            "label each half hour by its end, from 0:30 to 0:00"
        )
    return places


def read_ausgrid(sheet: Sheet, request: Request) -> Readings:
    """Load is general consumption (GC) plus controlled load (CL). PV is gross generation (GG)."""
    places, slots, names, kind = _places(sheet), _half_hours(sheet), sheet.header.names, request.kind
    date, customer, category = places["date"], places["customer"], places["consumption category"]
    frame = sheet.body(date, [date, customer, category], slots)
    clock = read_stamps(sheet, frame, TimeColumns(date, None, [date]), request, "dmy").clock
    series, homes = meter_numbers(sheet, frame, customer)
    codes, cells = texts(frame[category])
    channel = np.array([_CATEGORIES.index(c.upper()) if c.upper() in _CATEGORIES else -1 for c in cells])[
        codes
    ]
    for at in sheet.faults.first(channel < 0):
        sheet.faults.add(frame.index[at], names[category], f"{shown(cells[codes[at]])} is not GC, CL or GG")
    values = sheet.numbers(frame, slots)

    usable = ~np.isnan(clock) & (series >= 0) & (channel >= 0)
    values, series, channel = values[usable], series[usable], channel[usable]
    days, day = np.unique(clock[usable].astype("int64") // DAY, return_inverse=True)
    keys = (day * len(homes) + series) * len(_CATEGORIES) + channel
    kept = merge_repeats(sheet, keys, values, frame.index.to_numpy()[usable], [names[p] for p in slots])
    sheet.faults.check()
    check_size(sheet.name, len(days) * len(slots), len(homes))

    def kwh(name: str) -> tuple[np.ndarray, np.ndarray]:
        """A category's values, (days, half hours, homes), and which days and homes have a row."""
        rows = kept[channel[kept] == _CATEGORIES.index(name)]
        table = np.full((len(days), len(slots), len(homes)), np.nan)
        listed = np.zeros((len(days), len(homes)), bool)
        table[day[rows], :, series[rows]] = values[rows]
        listed[day[rows], series[rows]] = True
        return table, listed

    main = "GC" if kind == "load" else "GG"
    table, listed = kwh(main)
    if kind == "load":
        controlled, has_row = kwh("CL")
        table += np.where(has_row[:, None, :], controlled, 0.0)
        lacking = listed & ~has_row & has_row.any(axis=0)
        if lacking.any():
            sheet.notes.append(
                f"{sheet.name}: controlled load was taken as 0 where a day has no CL row ({lacking.sum():,} "
                f"days in all, of customers {listing(np.array(homes)[lacking.any(axis=0)].tolist())})."
            )
    starts = (days[:, None] * DAY + np.arange(0, DAY, _HALF_HOUR)).ravel()
    timeline = Timeline(starts, starts, False, _HALF_HOUR)
    readings = Readings(timeline, table.reshape(len(starts), -1), homes, ["kWh"] * len(homes))
    return _those_with(sheet, listed.sum(axis=0) > 0, readings, main)
