"""Guess the keys of a layout that the user has not stated, or say what is unclear."""

import re
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from ccopf.files.tables import Faults, shown
from ccopf.inputs.meters import labels
from ccopf.inputs.meters.choice import Choice, Sums, are_numbered, choose, kvar_of, with_p_and_q
from ccopf.inputs.meters.clock import HOUR, usual_step
from ccopf.inputs.meters.columns import Column, describe, is_id, says
from ccopf.inputs.meters.dates import DAY
from ccopf.inputs.meters.layout import ALL, Layout, Unclear
from ccopf.inputs.meters.reader import name_of_sum, sums_of
from ccopf.inputs.meters.request import Request
from ccopf.inputs.meters.sheet import GAPS
from ccopf.inputs.meters.table import Table, quoted
from ccopf.inputs.meters.units import unit_above_header
from cosim.errors import InputError

_SAMPLED_CELLS = 2_000_000
_NUMBER_LIKE = re.compile(r"[-+−<>(=~']*[.,]?\d[^$€£]*|[-+]?(nan|inf|infinity)|#.*", re.IGNORECASE)


class Guess:
    """Fills in a layout step by step, and gathers the doubts, so that one answer can settle them all."""

    def __init__(self, table: Table, request: Request, known: Layout, doubts: list[str]) -> None:
        self.table = table.only(table.ranks(known.rows) != 0) if known.rows and not known.kvar_rows else table
        self.request, self.doubts, self.name = request, list(doubts), table.sheet.name
        self.layout = known

    def complete(self) -> Layout:
        meter, kinds = self._meter_and_kinds()
        self._fill(time=[self.table.title(place) for place in self.table.time])
        first = self._readings(meter, kinds)
        if kinds:
            self._rows(kinds, first)
        elif meter is not None and self.layout.rows is None:
            self._groups_of_meters(meter, first)
        if self.doubts:
            self._unit(first)
            raise Unclear.of(self.doubts, self.request.kind, self.layout.stated())
        return self.layout

    def _fill(self, **guesses: Any) -> None:
        self.layout = self.layout.filled(**guesses)

    def _meter_and_kinds(self) -> tuple[int | None, list[int]]:
        """The column that names each row's meter, and those that say what kind of reading it holds."""
        table, known = self.table, self.layout
        stated = [table.names.place(name) for name in (*(known.rows or ()), *(known.kvar_rows or ()))]
        meter = table.names.place(known.meter) if known.meter else None
        may_guess_meter = known.meter is None and not known.columns and not isinstance(known.readings, dict)
        free = [place for place in table.labels if place != meter and place not in stated]
        kinds = [
            place
            for place in (free if known.rows is None else [])
            if len(labels.filled_cells(table, place)) > 1
            and labels.tells_kinds(table, place)
            and not labels.names_devices(table, place, self.request)
        ]
        if may_guess_meter:
            meter = labels.meter_column(table, [place for place in free if place not in kinds], self.request)
        parting: list[int] = []
        while (
            place := labels.telling_apart(table, [*stated, *kinds, *parting, *_listed(meter)])
        ) is not None:
            parting.append(place)
        for place in sorted(parting, key=lambda place: not are_numbered(labels.filled_cells(table, place))):
            cells, is_text = labels.filled_cells(table, place), place in table.labels
            is_hour = not is_text and len(cells) == 24 and not np.nansum(table.stamps.clock % DAY)
            is_meter = meter is None and may_guess_meter and labels.times_repeat(table) and not is_hour
            if not (is_meter and is_text):
                self.doubts.append(
                    f"{self.name} has rows that share a time{' and a meter' if meter is not None else ''}, and "
                    f"the column {shown(table.title(place))} tells them apart ({quoted(cells)})."
                )
            if is_hour:
                self._fill(time=[table.title(own) for own in (*table.time, place)])
            elif is_meter:
                meter = place
            else:
                kinds.append(place)
        self.table = replace(table, values=[place for place in table.values if place not in parting])
        if meter is not None:
            self._fill(meter=table.title(meter))
        return meter, kinds

    def _readings(self, meter: int | None, kinds: list[int]) -> int:
        """Fill in the columns of kW and of kvar. Returns the first of them."""
        table, request, known = self.table, self.request, self.layout
        if table.is_by_day:
            return table.values[0]
        places = self._numeric_columns(meter, kinds)
        names, titles = table.sheet.header.names, [table.title(place) for place in places]
        described = zip(describe([names[place] or "column" for place in places]), titles, strict=True)
        columns = with_p_and_q([replace(column, title=title) for column, title in described], request)
        if known.columns is None and known.readings is None:
            sums = self._chosen_columns(columns, places, is_long=meter is not None)
        else:
            sums = sums_of(table, known, request)
        kvar = kvar_of([name for name, _ in sums], columns) if request.kind == "load" else []
        if kvar and known.kvar is None and not (meter is not None and len(sums) > 1):
            self._fill(kvar=kvar[0][1] if len(sums) == 1 else dict(kvar))
            if unmarked := [own[0] for _, own in kvar if not describe(own[:1])[0].reactive]:
                table.sheet.notes.append(f"{self.name}: {quoted(unmarked)} were read as reactive power.")
        if known.columns is None and known.readings is None:
            self._fill(**self._in_shortest_form(sums, is_long=meter is not None))
            used = {table.names.place(term) for _, terms in sums + kvar for term in terms}
            unused = table.values if meter is not None else sorted({*table.labels, *table.values} - {*kinds})
            if left_out := [table.title(p) for p in unused if p not in used and table.frame[p].notna().any()]:
                note = f"left out columns that are not {request.what} readings: {quoted(left_out)}"
                table.sheet.notes.append(f"{self.name}: {note}.")
        return table.names.place(sums[0][1][0])

    def _numeric_columns(self, meter: int | None, kinds: list[int]) -> list[int]:
        """Those that may hold readings. One with a mistyped number counts, so that the fault is reported."""
        table, places = self.table, []
        for place in sorted({*table.labels, *table.values} - {meter, *kinds}):
            column, title = table.frame[place], table.title(place)
            cells = [] if column.dtype.kind in "fiu" else table.cells(place)[1]
            cells = [cell for cell in cells if cell.lower() not in GAPS]
            if describe([title])[0].name in self.request.known_names:
                is_reading = not cells or any(map(_NUMBER_LIKE.fullmatch, cells))
            elif place in table.labels:
                is_reading = any(map(_NUMBER_LIKE.fullmatch, cells)) and not is_id(table.sheet, place)
                is_reading = is_reading and (meter is None or not table.values)
            else:
                is_reading = column.notna().any() or are_numbered([table.sheet.header.names[place]])
            if is_reading:
                places.append(place)
        if not (places := places or table.values):
            table.sheet.numbers(table.frame, [p for p in table.labels if p != meter and p not in kinds])
            table.sheet.faults.check()
            raise InputError(f"{self.name} has no column of numbers beside its times.")
        return places

    def _chosen_columns(self, columns: list[Column], places: list[int], is_long: bool) -> Sums:
        request = replace(self.request, known_names=frozenset()) if is_long else self.request

        @cache
        def sample() -> pd.DataFrame:
            early, numbers = self._early_readings(places)
            readings = pd.DataFrame(numbers, columns=[column.title for column in columns])
            return readings.groupby(early.stamps.clock.astype(int)).mean()

        plain = [column for column in columns if column.says_power and not (column.other or column.reactive)]
        if is_long and 0 < len(plain) < len(columns):
            # Beside the reading, a long file often has codes. One that never changes may be a rating instead.
            varies = sample().nunique() > 1
            if varies[[column.title for column in plain]].any() or not varies.any():
                columns = plain
        choice = choose(columns, sample, request, only_one=is_long)
        self._weigh(choice, "which columns hold", [self.table.title(place) for place in places])
        return choice.sums

    def _in_shortest_form(self, sums: Sums, is_long: bool) -> dict[str, Any]:
        table, request = self.table, self.request
        if len(sums) == 1 and (is_long or self.doubts or sums[0][0] == name_of_sum(table, sums[0][1])):
            return {"readings": sums[0][1]}
        every, each = Layout(columns=ALL), Layout(columns=[terms[0] for _, terms in sums])
        for layout in (every, each):
            if sums_of(table, layout, request) == sums:
                return layout.stated()
        return {"readings": dict(sums)} if len(dict(sums)) == len(sums) else each.stated()

    def _rows(self, kinds: list[int], reading: int) -> None:
        """Judge each kind of row as if it were a column, whose title is its cells."""
        table, request = self.table, replace(self.request, known_names=frozenset())
        cells = {" ".join(map(labels.as_title, own)).strip(): own for own in table.kinds(kinds)[1]}
        columns = describe(list(cells))
        choice = choose(columns, lambda: self._by_kind(kinds, reading, list(cells)), request, only_one=True)
        self._weigh(choice, f"which rows of {quoted([table.title(p) for p in kinds])} hold", list(cells))

        def as_rows(terms: list[str]) -> dict[str, list[str]]:
            """The minus goes on the first cell in which a kind differs from the first kind."""
            rows: dict[str, list[str]] = {table.title(place): [] for place in kinds}
            for term in terms:
                is_subtracted = term not in cells
                for listed, cell in zip(
                    rows.values(), cells[term[1:] if is_subtracted else term], strict=True
                ):
                    if cell not in listed and f"-{cell}" not in listed:
                        listed.append(f"-{cell}" if is_subtracted else cell)
                        is_subtracted = False
            return rows

        (name, terms), *_ = choice.sums
        if self.layout.rows is not None:  # there is a doubt: they leave rows that collide
            self.layout = self.layout.model_copy(update={"rows": self.layout.rows | as_rows(terms)})
        kvar = kvar_of([name], columns) if request.kind == "load" else []
        self._fill(rows=as_rows(terms), kvar_rows=as_rows(kvar[0][1]) if kvar else None)
        used = {term.removeprefix("-") for _, own in choice.sums + kvar for term in own}
        if left_out := [title for title in cells if title not in used]:
            table.sheet.notes.append(f"{self.name}: left out the rows of {quoted(left_out)}.")

    def _groups_of_meters(self, meter: int, reading: int) -> None:
        """Meters, or groups of them, that are named in words may really be kinds of reading."""
        table = self.table
        if labels.names_devices(table, meter, self.request):
            return
        for place in table.labels:
            if labels.groups_meters(table, place, meter) and (
                place != meter or not self.request.layout.meter
            ):
                cells = labels.filled_cells(table, place)
                choice = choose(
                    describe(cells),
                    cache(lambda p=place, c=cells: self._by_kind([p], reading, c)),
                    self.request,
                )
                if choice.doubt or len(choice.sums) < len(cells):
                    if place == meter:
                        self.layout = self.layout.model_copy(update={"meter": ""})
                    return self._rows([place], reading)
                self._weigh(choice, "", cells)

    def _weigh(self, choice: Choice, question: str, titles: list[str]) -> None:
        what, names = self.request.what, [name for name, _ in choice.sums]
        if choice.doubt:
            self.doubts.append(
                f"{self.name}: it is not clear {question} the {what}, since {choice.doubt}. "
                f"It has {quoted(titles, 20)}."
            )
        elif len(names) > 1 and not are_numbered(names) and not self.request.known_names & {*names}:
            self.table.sheet.notes.append(
                f"{self.name}: {quoted([terms[0] for _, terms in choice.sums])} were all read as {what} of "
                f"separate meters. If they are parts of one, or other quantities, say so in --{self.request.kind}-layout."
            )

    def _early_readings(self, places: list[int]) -> tuple[Table, np.ndarray]:
        """Enough to see how they behave. Their faults are left for the reader to report."""
        clock, rows = self.table.stamps.clock, max(_SAMPLED_CELLS // len(places), 2000)
        if np.isnan(clock).all():
            self.table.sheet.faults.check()
        early = self.table.only(clock <= np.nanquantile(clock, min(rows / len(clock), 1)))
        return early, replace(early.sheet, faults=Faults("")).numbers(early.frame, places)

    def _by_kind(self, kinds: list[int], reading: int, titles: list[str]) -> pd.DataFrame:
        early, numbers = self._early_readings([reading])
        codes, cells = early.kinds(kinds)
        own = np.array([" ".join(map(labels.as_title, kind)).strip() for kind in cells], object)[codes]
        means = pd.Series(numbers[:, 0]).groupby([early.stamps.clock.astype(int), own]).mean()
        return means.unstack().reindex(columns=titles)

    def _unit(self, reading: int) -> None:
        """Ask for it along with the other doubts, where it matters and nothing states it."""
        table, times = self.table, np.unique(self.table.stamps.clock[~np.isnan(self.table.stamps.clock)])
        texts = [
            *table.names.titles,
            *(c for p in table.labels for c in table.cells(p)[1][: labels.MOST_KINDS]),
        ]
        is_stated = any(column.unit for column in describe([*map(labels.as_title, texts)]))
        if is_stated or self.layout.unit or self.request.unit or unit_above_header(table.sheet):
            return
        if len(times) > 1 and usual_step(times) != HOUR:
            is_energy = table.is_by_day or says(table.title(reading), "energy|consumption|usage|yield")
            self.doubts.append("Nor does it state a unit: kW, W, kWh or Wh.")
            self._fill(unit="kWh" if is_energy else "kW")


def _listed(place: int | None) -> list[int]:
    return [] if place is None else [place]
