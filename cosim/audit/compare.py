"""Run the handed-over files in plain OpenDSS, and say where that run differs from the study."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from cosim.audit.plain import PlainRun, Solution, switch_states
from cosim.audit.plausibility import Supply, impossible_voltage, supply_of
from cosim.audit.profiles import give_profiles
from cosim.data.block import Block
from cosim.data.controls import Controls, Regulation
from cosim.data.moves import written
from cosim.data.network import Probes
from cosim.data.samples import Samples
from cosim.errors import InputError, listing
from cosim.feeder.feeder import Feeder
from cosim.opendss.separate import SeparateEngine

TOLERANCE_PU = 1e-3
"""How far voltages may differ with the same taps and capacitors. It allows for InvControl's own tolerance."""
_UNACCOUNTED, _LEAST_KVA = 0.005, 0.1
"""The power balance may be off by this share of the power that flows, plus this many kVA for rounding."""
_MOST_UNSOLVED = 0.1
"""The share of samples that plain OpenDSS may fail on. Whether controls hunt depends on their history."""
_SECOND_LOOKS = 4
"""How many of the largest differences are solved again with the study's taps and capacitors."""


@dataclass(frozen=True)
class Handover:
    """The scripts with which a user gets the feeder that was studied."""

    repaired_master: list[str] | None
    """It stands in for a master file that plain OpenDSS would not read as we do."""
    apply: list[str]
    periods: list[list[str]]
    """For each period of the day: what switches the inverters over to it."""


@dataclass
class Comparison:
    """What the audit found."""

    samples: int = 0
    """How many samples both the study and plain OpenDSS solved."""
    largest_gap_pu: float | None = None
    findings: list[str] = field(default_factory=list)
    """Sentences that each give a reason not to trust the study."""
    supply: Supply | None = None


class StudyRun(NamedTuple):
    """The study's own `run` of the audit's `samples`."""

    feeder: Feeder
    probes: Probes
    controls: Controls
    samples: Samples
    run: Block


def compare(
    study: StudyRun, handover: Handover, own: Collection[str], excluded: Collection[str]
) -> Comparison:
    """Audit a study. The devices in `own` get their profiles from the scripts, and not from the samples.

    Loads at the `excluded` buses may be without supply.
    """
    comparison = Comparison()
    try:
        with SeparateEngine(study.feeder.master.files) as engine:
            _Audit(engine, study, handover, comparison).carry_out(own, excluded)
    except InputError as error:
        comparison.findings.append(f"Plain OpenDSS cannot run the files that are handed over: {error}")
    return comparison


class _Gap(NamedTuple):
    """The largest difference between one solution and the study's."""

    pu: float
    """In a voltage magnitude or in a VUF, whichever differs more. The VUF counts as a ratio, not in %."""
    sentence: str


class _Audit:
    def __init__(self, engine: SeparateEngine, study: StudyRun, handover: Handover, into: Comparison) -> None:
        self._engine, self._study, self._handover, self._into = engine, study, handover, into
        self._hours = study.samples.opendss_clock.hours(study.samples.index).tolist()
        self._periods, self._period = study.controls.period_of(study.samples.index).tolist(), 0
        self._acting = study.controls.regulation is Regulation.ACTIVE

    def carry_out(self, own: Collection[str], excluded: Collection[str]) -> None:
        engine, study, findings = self._engine, self._study, self._into.findings
        # 1. Compile the master file, run apply.dss, and add the profiles.
        self._compile(engine)
        filed = switch_states(engine)
        engine.play(_with_places(self._handover.apply, "apply.dss"))
        give_profiles(engine, study.feeder, study.samples, own)
        self._plain = PlainRun(engine, study.feeder)
        # 2. Step through the days. The switches must be as in the file, and the controls as in the study.
        solutions = [self._solve(0)]
        findings += self._moved_switches(filed, switch_states(engine))
        findings += self._wrong_controls() + self._wrong_phases()
        for row in range(1, len(study.samples)):
            self._plain.let_time_pass(self._hours[row] - self._hours[row - 1])
            solutions.append(self._solve(row))
        # 3. Each solution must be a true one, of a feeder that could exist.
        rows = [row for row in np.flatnonzero(study.run.converged).tolist() if solutions[row].converged]
        findings += self._false_solutions(solutions)
        if not rows:
            return
        volts = np.array([solutions[row].volts for row in rows])
        self._into.samples = len(rows)
        self._solve(rows[0])  # the last may have failed
        self._into.supply = supply_of(
            self._plain.customers(), self._plain.volts_by_node(), study.feeder.grid, excluded
        )
        findings += self._into.supply.findings(self._when(rows[0]))
        when = f"On average from {self._when(rows[0])} to {self._when(rows[-1])}"
        findings += impossible_voltage(study.probes, volts, when, study.feeder.grid)
        # 4. Each solution must agree with the study's.
        self._into.largest_gap_pu = float(
            np.abs(study.probes.voltage_pu(volts) - study.run.voltage_pu[rows]).max()
        )
        findings += self._wrong_timed_capacitor(solutions, rows) or self._wrong_voltage(solutions, rows)

    def _compile(self, engine: SeparateEngine) -> None:
        repaired = self._handover.repaired_master
        if repaired:
            engine.play(_with_places(repaired, "repaired/master.dss"))
        else:
            engine.play(self._study.feeder.master.commands)

    def _solve(self, row: int) -> Solution:
        if self._periods[row] != self._period:
            self._period = self._periods[row]
            self._engine.run(self._handover.periods[self._period])
        return self._plain.solve(self._hours[row])

    def _when(self, row: int) -> str:
        return f"{self._study.samples.index[row]:%Y-%m-%d %H:%M}"

    def _moved_switches(self, filed: dict[str, str], found: dict[str, str]) -> list[str]:
        """Findings on switches whose state is `found` after apply.dss, but `filed` after the master file."""
        feeder = self._study.feeder
        may_move = self._acting or not feeder.controls_off
        switched = {f"Capacitor.{name}" for name in feeder.capacitors.steps if may_move}
        moved = [name for name, state in filed.items() if found[name] != state and name not in switched]
        if moved:  # a control of the file may move them too, in the file's first power flow
            with SeparateEngine(feeder.master.files) as engine:
                self._compile(engine)
                engine.command("Solve number=1", "the master file's first power flow")
                solved = switch_states(engine)
            moved = [name for name in moved if found[name] != solved[name]]
        return [
            f"At {self._when(0)}, {name} is {found[name]} after apply.dss, but {filed[name]} in the file."
            for name in moved[:3]
        ]

    def _wrong_controls(self) -> list[str]:
        if not self._acting:  # if they act all the same, the voltages show it
            return []
        if idle := self._plain.idle_controls():
            return [f"From {self._when(0)}, {listing(idle, 3)} acts in the study, but not after apply.dss."]
        chosen = {setting.device: setting.value for setting in self._study.controls.grid_settings}
        for regulator in self._study.feeder.grid.regulators:
            plain, ours = self._plain.vreg(regulator.name), chosen.get(regulator, regulator.vreg)
            if not np.isclose(plain, ours):
                return [
                    f"From {self._when(0)}, RegControl.{regulator.name} has vreg={plain:g} after "
                    f"apply.dss, but {ours:g} in the study."
                ]
        return []

    def _wrong_phases(self) -> list[str]:
        """Check the phase moves by their connections, since a small move hardly shows in the voltages."""
        for move in self._study.controls.moves:
            for element, number, nodes in move.terminals:
                plain, ours = self._plain.bus_of(element, number), f"{move.branch.bus}.{written(nodes)}"
                if plain != ours:
                    return [f"{element} is on {plain} after apply.dss, but on {ours} in the study."]
        return []

    def _false_solutions(self, solutions: Sequence[Solution]) -> list[str]:
        solved = np.flatnonzero(self._study.run.converged).tolist()
        unsolved = [row for row in solved if not solutions[row].converged]
        if not solved:
            return [f"None of the audit's samples has a power flow in the study, from {self._when(0)} on."]
        if len(unsolved) > _MOST_UNSOLVED * len(solved):
            return [
                f"Plain OpenDSS does not converge, or its controls do not settle, in {len(unsolved)} of "
                f"{len(solved)} samples that the study solved, first at {self._when(unsolved[0])}."
            ]
        for row, solution in enumerate(solutions):
            allowed_kva = _UNACCOUNTED * solution.throughput_kva + _LEAST_KVA
            if solution.converged and solution.unaccounted_kva > allowed_kva:
                return [
                    f"Power does not balance at {self._when(row)}: {solution.unaccounted_kva:,.0f} kVA "
                    "are unaccounted for, so OpenDSS's solution is not a true one."
                ]
        return []

    def _wrong_timed_capacitor(self, solutions: Sequence[Solution], rows: Sequence[int]) -> list[str]:
        if not self._acting:
            return []
        capacitors = self._study.feeder.capacitors
        for row in rows:
            steps = zip(solutions[row].capacitor_steps, self._study.run.capacitor_steps[row], strict=True)
            for (name, most), (plain, ours) in zip(capacitors.steps.items(), steps, strict=True):
                if name in capacitors.by_clock and plain != ours:
                    return [
                        f"At {self._when(row)}, Capacitor.{name} is {_in_service(plain, most)} in plain "
                        f"OpenDSS, but {_in_service(ours, most)} in the study."
                    ]
        return []

    def _wrong_voltage(self, solutions: Sequence[Solution], rows: Sequence[int]) -> list[str]:
        """A finding on the largest difference in voltage that the controls' dead bands do not explain.

        Within a dead band, two runs may settle on different taps or capacitor steps, depending on their
        history. Plain OpenDSS is then given the study's positions. It must give the study's voltages there,
        and its controls must not move away.
        """
        gaps = {row: self._gap(solutions[row], row) for row in rows}
        apart = sorted((row for row in rows if gaps[row].pu > TOLERANCE_PU), key=lambda row: -gaps[row].pu)
        for row in apart:
            if not self._acting or not self._other_positions(solutions[row], row):
                return [gaps[row].sentence]
        for row in apart[:_SECOND_LOOKS]:
            self._plain.hold(
                self._study.run.taps[row].tolist(), self._study.run.capacitor_steps[row].tolist()
            )
            held = self._solve(row)
            gap = self._gap(held, row)
            if held.converged and gap.pu > TOLERANCE_PU:
                return [gap.sentence]
            self._plain.release()
            released = self._solve(row)
            # A regulator on the very edge of its band may take one step.
            moved = self._other_positions(released, row, tap_steps_allowed=1)
            if released.converged and moved:
                return [
                    f"{gaps[row].sentence} No dead band explains where the study has {listing(moved, 3)}."
                ]
        return []

    def _other_positions(self, solution: Solution, row: int, tap_steps_allowed: int = 0) -> list[str]:
        """The taps and capacitors whose positions differ from the study's."""
        feeder, run, found = self._study.feeder, self._study.run, []
        for regulator, plain, ours in zip(feeder.grid.regulators, solution.taps, run.taps[row], strict=True):
            if abs(plain - ours) > (tap_steps_allowed + 0.01) * regulator.changer.step + 1e-9:
                found.append(f"the tap of {regulator.changer.element}")
        differs = solution.capacitor_steps != run.capacitor_steps[row]
        return found + [f"Capacitor.{name}" for name in compress(feeder.capacitors.steps, differs)]

    def _gap(self, solution: Solution, row: int) -> _Gap:
        probes, run = self._study.probes, self._study.run
        voltage_pu, vuf_pct = probes.voltage_pu(solution.volts), probes.vuf_pct(solution.volts)
        our_voltage_pu, our_vuf_pct = run.voltage_pu[row], np.abs(run.unbalance_pct[row])
        in_voltage, in_vuf = np.abs(voltage_pu - our_voltage_pu), np.abs(vuf_pct - our_vuf_pct) / 100
        node, bus = int(in_voltage.argmax()), int(in_vuf.argmax())
        if in_voltage[node] > TOLERANCE_PU:
            plain = f"{voltage_pu[node]:.4f} pu at {probes.names[node]}"
            ours = f"{our_voltage_pu[node]:.4f} pu"
        else:  # only the angles differ
            plain = f"a VUF of {vuf_pct[bus]:.2f} % at {probes.vuf_buses[bus]}"
            ours = f"{our_vuf_pct[bus]:.2f} %"
        sentence = f"At {self._when(row)}, plain OpenDSS gives {plain}, where the study has {ours}."
        return _Gap(float(max(in_voltage[node], in_vuf[bus])), sentence + self._known_differences)

    @cached_property
    def _known_differences(self) -> str:
        """Sentences on what the study holds constant, and OpenDSS does not."""
        feeder, text = self._study.feeder, ""
        if feeder.shaped_supplies:
            text += f" The study does not follow the shape of {listing(feeder.shaped_supplies)}."
        if storage := feeder.endless_storage(self._study.samples):
            text += f" In the study, {listing(storage)} never fills or empties."
        return text


def _with_places(commands: Sequence[str], file: str) -> list[tuple[str, str]]:
    """Each command with the place that an error in it names."""
    return [(text, f"{file}, '{text[:60]}'") for text in commands]


def _in_service(steps: int, most: int) -> str:
    if not steps:
        return "off"
    return "on" if steps == most else f"on step {steps} of {most}"
