"""Print what `ccopf check` found."""

from typing import Any

import click

_LABEL_WIDTH = 19


def show_check(facts: dict[str, Any]) -> None:
    rows = _feeder_rows(facts) if "feeder" in facts else []
    files = facts["profiles"].get("meters", {})
    for kind, read in files.items():
        rows += _meter_rows("PV" if kind == "pv" else "Load", read)
    for label, text in rows:
        click.echo(f"{label:<{_LABEL_WIDTH}}{text}")
    for warning in facts["warnings"]:
        click.echo(f"warning: {warning}")
    if files:
        from ccopf.inputs.meters.layout import layout_text

        click.echo(
            "\n# How the files were read. To change it, copy these lines to study.toml or a layout file."
        )
        for kind, read in files.items():
            click.echo(f"\n{layout_text(kind, read['layout_used'], read['assumed'])}")


def _feeder_rows(facts: dict[str, Any]) -> list[tuple[str, str]]:
    from ccopf.inputs.wording import (
        bases_in_words,
        limits_in_volts,
        own_settings_in_words,
        what_devices_follow,
    )

    rows = {
        "Feeder": f"{facts['feeder']}, {facts['frequency_hz']:g} Hz",
        "Size": f"{facts['buses']} buses ({facts['three_phase_buses']} three-phase), {facts['nodes']} nodes",
        "Elements": ", ".join(f"{count} {kind}" for kind, count in facts["elements"].items()),
        "Loads": f"{facts['loads']}, {facts['load_kw']:,.1f} kW",
        "Inverters": f"{facts['inverters']}, {facts['inverter_kva']:,.1f} kVA",
        "Inverter settings": own_settings_in_words(facts["own_settings"]),
        "Can change phase": _movable_text(facts["movable"]),
        "Profiles": what_devices_follow(facts["profiles"].get("devices", {})),
    }
    if facts["standard"]:
        rows["Standard"] = f"{facts['standard']}, where {bases_in_words(facts['base_volts'])}"
        rows["Rules"] = f"\n{'':<{_LABEL_WIDTH}}".join(facts["rules"])
    else:
        rows["Limits"] = limits_in_volts(facts["base_volts"], *facts["limits_pu"])
    if facts["vuf_worst_pct"] is not None:
        lowest = f"{facts['voltage_min_pu']:.4f} pu at {facts['voltage_min_node']}"
        highest = f"{facts['voltage_max_pu']:.4f} pu at {facts['voltage_max_node']}"
        at_unity = " and unity power factor" if facts["own_settings"] else ""
        rows["Customer voltages"] = f"{lowest} to {highest}, at the file's kW{at_unity}"
        rows["Worst unbalance"] = f"{facts['vuf_worst_pct']:.2f} % VUF"
    if facts["model_mismatch_pu"] is not None:
        rows["Model mismatch"] = (
            f"{facts['model_mismatch_pu']:.1e} pu between the optimiser's power flow and OpenDSS's"
        )
    if facts["samples_tried"]:
        tried = f"{facts['samples_tried']:,} of {facts['samples']:,} samples"
        rows["Tried in OpenDSS"] = f"{tried}, from the lowest net load to the highest"
    return [(label, text) for label, text in rows.items() if text]


def _movable_text(by_kind: dict[str, int]) -> str:
    names = {"lateral": "laterals", "transformer": "transformers", "customers": "nodes with customers"}
    parts, count = [f"{names[kind]}: {own:,}" for kind, own in by_kind.items() if own], sum(by_kind.values())
    return f"{count:,} branch{'' if count == 1 else 'es'} ({', '.join(parts)})" if count else "no branch"


def _meter_rows(kind: str, read: dict[str, Any]) -> list[tuple[str, str]]:
    from cosim.errors import listing

    with_kvar = f"; {read['meters_with_kvar']:,} with kvar" if read["meters_with_kvar"] else ""
    return [
        (f"{kind} file", f"{read['file']}, read in {listing(read['units'])}"),
        (
            "  meters used",
            f"{read['meters']:,} of {read['meters_in_file']:,} ({listing(read['names'])}){with_kvar}",
        ),
        ("  times", f"{read['times']:,}, from {read['first']} to {read['last']}, every {read['step']}"),
        ("  gaps", f"{read['dropped_times']:,} times dropped, {read['filled_readings']:,} readings filled"),
        ("  kW per meter", f"mean {read['mean_kw']:,.3f}, peak {read['peak_kw']:,.3f}, before scaling"),
    ]
