"""Guess the keys of a layout that the user has not stated, or say what is unclear."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ccopf.files.tables import Faults, quoted
from ccopf.inputs.meters import choice, clock, labels, reader, units
from ccopf.inputs.meters.columns import Column, are_numbered, describe, is_id, says, title_of, with_p_and_q
from ccopf.inputs.meters.layout import Layout, Unclear, layout_text
from ccopf.inputs.meters.sheet import GAPS
from ccopf.inputs.meters.table import Table
from cosim.errors import InputError

_SAMPLED_CELLS = 1_000_000
_NUMBER_LIKE = re.compile(r"[-+−<>(=~']*[.,]?\d[^$€£]*|[-+]?(nan|inf|infinity)|#.*", re.IGNORECASE)


class Guess:
    """Fills in a layout step by step, and gathers the doubts, so that one answer can settle them all."""

    def __init__(self, table: Table, known: Layout, doubts: list[str]) -> None:
        self.table = table.only(table.ranks(known.rows or {}) != 0)
        self.layout, self.doubts, self.request = known, list(doubts), table.request

    def complete(self) -> Layout:
        self._fill(time=[self.table.title(place) for place in self.table.time])
        meter, kinds = self._meter_and_kinds()
        reading = self.table.values[0] if self.table.intervals else self._readings(meter, kinds)
        if kinds:
            self._rows(kinds, reading, just_one=True)
        elif meter is not None and self.layout.rows is None and not labels.names_devices(self.table, meter):
            # Meters, or groups of them, that are named in words may really be kinds of reading.
            groups = [place for place in self.table.labels if labels.groups_meters(self.table, place, meter)]
            if (
                self.request.layout.meter is None
                and groups
                and self._rows(groups[:1], reading, just_one=False)
            ):
                self.layout = self.layout.model_copy(update={"meter": ""} if groups[0] == meter else {})
        if self.doubts:
            self._ask_for_the_unit(reading)
            raise Unclear("\n".join(self.doubts), layout_text(self.request.kind, self.layout.stated()))
        return self.layout

    def _fill(self, **guesses: Any) -> None:
        self.layout = self.layout.filled(**guesses)

    def _meter_and_kinds(self) -> tuple[int | None, list[int]]:
        """The column that names each row's meter, and those that say what kind of reading it holds."""
        table, known = self.table, self.layout
        stated = [table.names.place(name) for name in (known.meter, *(known.rows or ())) if name]
        free = [place for place in table.labels if place not in stated]
        kinds = [p for p in free if len(table.filled_cells(p)) > 1 and labels.tells_kinds(table, p)]
        kinds = [p for p in kinds if known.rows is None and not labels.names_devices(table, p)]
        meter = table.names.place(known.meter) if known.meter else None
        is_open = known.meter is None and not known.columns and not isinstance(known.readings, dict)
        if is_open:
            meter = labels.meter_column(table, [place for place in free if place not in kinds])
        keys, parting = [*stated, *kinds, *([] if meter is None else [meter])], list[int]()
        while (found := labels.telling_apart(table, keys + parting)) is not None:
            parting.append(found)
        for place in sorted(parting, key=lambda place: not are_numbered(table.filled_cells(place))):
            if meter is None and is_open and labels.times_repeat(table):
                meter = place
            else:
                kinds.append(place)
            if place != meter or place not in table.labels:
                column = f"the column {table.title(place)!r} tells them apart"
                self.doubts.append(f"{table.sheet.name} has rows for one time that disagree, and {column}.")
        self.table = replace(table, values=[place for place in table.values if place not in parting])
        self._fill(meter=None if meter is None else table.title(meter))
        return meter, kinds

    def _readings(self, meter: int | None, kinds: list[int]) -> int:
        """Fill in the columns of kW and of kvar. Returns the first of them."""
        table, is_stated = self.table, bool(self.layout.columns or self.layout.readings)
        others = sorted({*table.labels, *table.values} - {meter, *kinds})
        places = [place for place in others if self._may_hold_readings(place, meter)] or table.values
        if not places:
            table.sheet.numbers(table.frame, others)
            table.sheet.faults.check()
            raise InputError(f"{table.sheet.name} has no column of numbers beside its times.")
        described = describe([table.sheet.header.names[place] for place in places])
        columns = [replace(c, title=table.title(p)) for c, p in zip(described, places, strict=True)]
        columns = with_p_and_q(columns, self.request.known_names)
        sums = reader.sums_of(table, self.layout) if is_stated else self._chosen(columns, places, meter)
        kvar = choice.kvar_of(sums, columns, self.request) if self.layout.kvar is None else []
        self._fill(kvar=(kvar[0][1] if len(sums) == 1 else dict(kvar)) if kvar else None)
        if unmarked := [own[0] for _, own in kvar if not describe(own[:1])[0].reactive]:
            table.sheet.note(f"{quoted(unmarked)} were read as reactive power")
        used = {table.names.place(term) for _, terms in sums + kvar for term in terms}
        unused = [p for p in (others if meter is None else table.values) if p not in used and not is_stated]
        if left_out := [table.title(place) for place in unused if table.frame[place].notna().any()]:
            table.sheet.note(
                f"left out columns that are not {self.request.what} readings: {quoted(left_out)}"
            )
        return table.names.place(sums[0][1][0])

    def _may_hold_readings(self, place: int, meter: int | None) -> bool:
        """A column with a mistyped number counts, so that the fault is reported."""
        table, name = self.table, describe([self.table.sheet.header.names[place]])[0].name
        if place in table.values:
            return table.frame[place].notna().any() or (meter is None and bool(name))
        has_numbers = any(_NUMBER_LIKE.fullmatch(c) for c in table.cells(place)[1] if c.lower() not in GAPS)
        is_free = not is_id(table.sheet, place) and (meter is None or not table.values)
        return has_numbers and (is_free or name in self.request.known_names)

    def _chosen(self, columns: list[Column], places: list[int], meter: int | None) -> choice.Sums:
        """Choose the columns, and put them into the layout in the shortest form that gives their names."""
        sample = self._sample(places, []).set_axis([column.title for column in columns], axis=1)
        plain = [column for column in columns if column.says_power and not (column.other or column.reactive)]
        varies = sample.nunique() > 1
        # Beside the reading, a long file often has codes. But what never changes may be a rating.
        if meter is not None and plain and (varies[[c.title for c in plain]].any() or not varies.any()):
            columns = plain
        sums = self._weighed("which columns hold", columns, sample, just_one=meter is not None)
        firsts = [terms[0] for _, terms in sums]
        forms = [Layout(readings=sums[0][1]), Layout(columns=["all"]), Layout(columns=firsts)]
        if len(sums) > 1 or not (meter is not None or self.doubts):
            forms = [form for form in forms if reader.sums_of(self.table, form) == sums]
        self._fill(**forms[0].stated() if forms else {"readings": dict(sums)})
        return sums

    def _rows(self, kinds: list[int], reading: int, just_one: bool) -> bool:
        """Judge each kind of row as if it were a column. Returns False if they are all meters after all."""
        table, names = self.table, [self.table.title(place) for place in kinds]
        cells = {title_of(own): own for own in table.kinds(kinds)[1]}
        columns, sample = describe(list(cells)), self._sample([reading], kinds).reindex(columns=list(cells))
        doubts, sums = (
            len(self.doubts),
            self._weighed(f"which rows of {quoted(names)} hold", columns, sample, just_one),
        )
        if not just_one and len(self.doubts) == doubts and len(sums) == len(cells):
            return False

        def as_rows(terms: list[str]) -> dict[str, list[str]]:
            """A minus goes on the first of a kind's cells that is new."""
            rows: dict[str, list[str]] = {name: [] for name in names}
            for term in terms:
                sign = "" if term in cells else "-"
                for listed, cell in zip(rows.values(), cells[term.removeprefix(sign)], strict=True):
                    if cell not in listed and f"-{cell}" not in listed:
                        listed.append(sign + cell)
                        sign = ""
            return (self.layout.rows or {}) | rows

        kvar, terms = choice.kvar_of(sums, columns, self.request), [term for _, own in sums for term in own]
        self._fill(kvar_rows=as_rows(kvar[0][1]) if kvar else None)
        self.layout = self.layout.model_copy(update={"rows": as_rows(terms)})
        if left_out := cells.keys() - {term.removeprefix("-") for _, own in sums + kvar for term in own}:
            table.sheet.note(f"left out the rows of {quoted(sorted(left_out))}")
        return True

    def _weighed(
        self, which: str, columns: list[Column], sample: pd.DataFrame, just_one: bool
    ) -> choice.Sums:
        sums, doubt = choice.choose(columns, sample, self.request, just_one)
        sheet, what, names = self.table.sheet, self.request.what, [name for name, _ in sums]
        if doubt:
            among = f"There are {quoted(sample.columns, 20)}."
            self.doubts.append(f"{sheet.name}: it is not clear {which} the {what}, since {doubt}. {among}")
        elif len(names) > 1 and not are_numbered(names) and not self.request.known_names & {*names}:
            advice = f"If they are parts of one, or other things, say so in --{self.request.kind}-layout"
            sheet.note(f"{quoted(names)} were all read as {what}, of separate meters. {advice}")
        return sums

    def _sample(self, places: list[int], kinds: list[int]) -> pd.DataFrame:
        """The first readings of these columns, or kinds of row, by time. The reader reports their faults."""
        times, columns = self.table.stamps.clock, list(self.table.intervals) or places
        if np.isnan(times).all():
            self.table.sheet.faults.check()
        share = min(max(_SAMPLED_CELLS // len(columns), 2000) / len(times), 1)
        early, seconds = (
            self.table.only(times <= np.nanquantile(times, share)),
            [*self.table.intervals.values()] or [0],
        )
        readings = (
            replace(early.sheet, faults=Faults("")).numbers(early.frame, columns).reshape(-1, len(places))
        )
        codes, cells = early.kinds(kinds)
        titles = np.array([title_of(own) for own in cells], object)[codes].repeat(len(seconds))
        means = (
            pd.DataFrame(readings)
            .groupby([np.add.outer(early.stamps.clock, seconds).ravel().astype(int), titles])
            .mean()
        )
        return means[0].unstack() if kinds else means.droplevel(1)

    def _ask_for_the_unit(self, reading: int) -> None:
        """Along with the other doubts, where it matters and nothing states it."""
        table, times = self.table, self._sample([reading], []).index.to_numpy()
        titles = [*table.names.titles, *(title_of(table.cells(place)[1][:20]) for place in table.labels)]
        said = self.layout.unit or self.request.unit or units.unit_above_header(table.sheet)
        if (
            not (said or any(c.unit for c in describe(titles)))
            and np.diff(times).min(initial=1e9) != clock.HOUR
        ):
            self.doubts.append("Nor does the file state a unit: kW, W, kWh or Wh.")
            is_energy = table.intervals or says(table.title(reading), "energy|consumption|usage|yield")
            self._fill(unit="kWh" if is_energy else "kW")
