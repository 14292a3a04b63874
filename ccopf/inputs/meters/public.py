"""The layouts of public sources whose files do not say what their columns mean."""

from dataclasses import replace
from typing import Literal

import pandas as pd

from ccopf.inputs.meters import reader
from ccopf.inputs.meters.clock import DAY, HOUR
from ccopf.inputs.meters.layout import Layout, Request
from ccopf.inputs.meters.sheet import Sheet
from ccopf.inputs.meters.stamps import Stamps
from ccopf.inputs.meters.table import Table, open_table
from cosim.errors import InputError, listing

Source = Literal["ausgrid", "pecan_street", "pvgis"]
_CIRCUITS = ("use", "grid", "gen", "solar", "solar2")


def _titles(sheet: Sheet) -> dict[str, str]:
    return {" ".join(name.lower().replace("_", " ").split()): name for name in sheet.header.names}


def source_of(sheet: Sheet) -> Source | None:
    titles = _titles(sheet).keys()
    if {"customer", "consumption category", "date"} <= titles:
        return "ausgrid"
    if "dataid" in titles and titles & {*_CIRCUITS}:
        return "pecan_street"
    return "pvgis" if {"time", "h sun"} <= titles else None


def opened(sheet: Sheet, request: Request) -> tuple[Table, Layout]:
    """The sheet's table, and the user's layout filled in with what is known of a public source."""
    source, titles, layout = source_of(sheet), _titles(sheet), request.layout
    names_columns = layout.readings is not None or layout.columns is not None
    if source == "ausgrid":
        order = request.date_format or "day-first"
        layout = layout.filled(meter=titles["customer"], dates=order, unit="kWh", time_marks="end")
        table = open_table(sheet, request, layout)
        return table, _ausgrid(table, layout, titles["consumption category"], request)
    if source == "pecan_street" and not names_columns:
        layout = layout.filled(meter=titles["dataid"], unit="kW")
        circuits = [circuit for circuit in _CIRCUITS if circuit in titles]
        table = open_table(sheet, request, layout.filled(readings=circuits))
        return table, layout.filled(readings=_pecan_street(table, circuits, request))
    if source == "pvgis" and not names_columns:
        if "p" not in titles:
            raise InputError(f"{sheet.name} is from PVGIS, but has no column P; download it with PV power")
        layout = layout.filled(readings=[titles["p"]], unit="W")
    table = open_table(sheet, request, layout)
    if source == "pvgis":  # each hour is stamped, in UTC, with the minute of its satellite image
        hours = table.stamps.clock // HOUR * HOUR
        table = replace(table, stamps=Stamps(hours, 0 * hours, "start", table.stamps.zone))
    return table, layout


def _ausgrid(table: Table, layout: Layout, category: str, request: Request) -> Layout:
    """Load is general consumption (GC) plus controlled load (CL). PV is gross generation (GG)."""
    present = [cell.upper() for cell in table.cells(table.names.place(category))[1]]
    if DAY not in table.intervals.values():
        raise InputError(f"{table.sheet.name} is an Ausgrid file, so it needs 48 columns, from 0:30 to 0:00")
    rows = ["GG"] if request.kind == "pv" else ["GC", "CL"] if "CL" in present else ["GC"]
    return layout.filled(rows={category: rows})


def _pecan_street(table: Table, circuits: list[str], request: Request) -> list[str] | dict[str, list[str]]:
    """PV is solar + solar2, or else gen. Load is use, or else grid + PV. Empty circuits are skipped."""
    name, (codes, homes) = table.sheet.name, reader.meter_numbers(table, table.names.place("dataid"))
    if request.kind == "load" and not {"use", "grid"} & {*circuits}:
        raise InputError(f"{name} is a Pecan Street export with no column use or grid")
    filled = pd.DataFrame({own: table.frame[table.names.place(own)].notna() for own in circuits})
    sums = {}
    for code, row in filled.groupby(codes).any().drop(index=-1, errors="ignore").iterrows():
        has = row.index[row].tolist()
        pv = [own for own in ("solar", "solar2") if own in has] or [own for own in has if own == "gen"]
        load = ["use"] if "use" in has or "grid" not in circuits else ["grid", *pv]
        sums[homes[code]] = pv if request.kind == "pv" else load
    if request.kind == "load" and not {"use", "gen", "solar", "solar2"} & {*circuits}:
        table.sheet.note("it has no column solar, so load is grid alone, net of any PV")
    if not any(sums.values()):
        raise InputError(f"{name} has no PV readings for any home")
    if without := [home for home, terms in sums.items() if not terms]:
        table.sheet.note(f"left out homes with no PV: {listing(without)}")
    longest = max(sums.values(), key=len)
    if all(terms[:1] == longest[:1] and {*terms} <= {*longest} for terms in sums.values()):
        return longest
    return {home: terms for home, terms in sums.items() if terms}
