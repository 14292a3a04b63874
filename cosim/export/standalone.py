"""A screened script as commands that name no file.

A script may name any file as its data, and a result is made to be passed on. So no file is copied: each is
replaced by the numbers that OpenDSS took from it.
"""

import re
from collections.abc import Sequence
from contextlib import suppress

from cosim.errors import InputError
from cosim.feeder.files import ATTACHED
from cosim.feeder.screen import DATA_FILES
from cosim.feeder.script import Script
from cosim.opendss.engine import Engine, quoted
from cosim.opendss.syntax import Argument, Parser

_FILLED_BY_A_FILE = (
    *("hour", "year", "mult", "qmult", "temp", "price"),
    *("xarray", "yarray", "harmonic", "%mag", "angle"),
)
"""The arrays of shapes, curves and spectra that a property such as CSVFile may fill."""
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|\|", re.IGNORECASE)


def standalone(script: Script) -> list[str]:
    """The script's commands, with numbers in place of each data file that they name."""
    if not any(ATTACHED.search(text) for text, _ in script.commands):
        return [text for text, _ in script.commands]
    engine, parser, commands = Engine(script.files), Parser(), list[str]()
    for text, place in script.commands:
        if not ATTACHED.search(text):
            engine.command(text, place)
            commands.append(text)
        elif text.startswith(("buscoords ", "latlongcoords ")):
            engine.command(text, place)
            commands += _coordinates(engine)
        else:
            commands.append(_with_numbers(engine, parser.split(text)))
    return commands


def _coordinates(engine: Engine) -> list[str]:
    dss, commands = engine.dss, ["MakeBusList"]
    for i, bus in enumerate(dss.Circuit.AllBusNames()):
        dss.Circuit.SetActiveBusi(i)
        if dss.Bus.Coorddefined():
            commands.append(f"SetBusXY bus={quoted(bus)} x={dss.Bus.X()!r} y={dss.Bus.Y()!r}")
    return commands


def _with_numbers(engine: Engine, arguments: Sequence[Argument]) -> str:
    """Run a command in parts, since what follows a file, such as action=normalize, may change its numbers.

    `new LoadShape.s mult=(file=a) action=normalize` runs as `new LoadShape.s mult=(file=a)`, whose numbers
    are then read, and `~ action=normalize`. It is written as one command again, with those numbers.
    """
    verb = arguments[0].value
    is_option = verb in ("set", "solve")
    if is_option:
        head = ["set"]
    elif verb == "~":
        head = [verb]
    else:
        head = [verb, str(arguments[1])]  # with the element
    # A later part starts with `resumed`. `pending` is the part that has not run yet.
    resumed = head if verb in ("set", "solve", "batchedit") else ["~"]
    written, pending = [verb, *head[1:]], head
    for argument in arguments[len(head) :]:
        pending = [*pending, str(argument)]
        if not ATTACHED.search(argument.value):
            written.append(str(argument))
            continue
        with suppress(InputError):  # the element may be incomplete so far
            engine.command(" ".join(pending))
        pending = resumed
        written += _option(engine, argument.name) if is_option else _properties(engine, argument.name)
    if pending != resumed or verb == "solve":
        engine.command(" ".join([verb, *pending[1:]] if is_option else pending))
    return " ".join(written)


def _option(engine: Engine, name: str) -> list[str]:
    engine.command(f"Get {name}")
    return _array(engine, name, engine.dss.Text.Result())


def _properties(engine: Engine, name: str) -> list[str]:
    """The properties of the active element that a file given as `name` has filled, with their numbers."""
    if name not in DATA_FILES:
        return _array(engine, name, engine.text(name))
    props = [prop.lower() for prop in engine.dss.Element.AllPropertyNames()]
    count = "npts" if "npts" in props else "numharm"
    arrays = [
        text
        for prop in props
        if prop in _FILLED_BY_A_FILE
        for text in _array(engine, prop, engine.text(prop))
    ]
    return [f"{count}={engine.text(count)}", *arrays]


def _array(engine: Engine, name: str, value: str) -> list[str]:
    """The property with its numbers, and with any names that are the circuit's own; or nothing."""
    words, circuit = re.findall(r"[^\s,\[\]()]+", value), engine.dss.Circuit
    if not all(map(_NUMBER.fullmatch, words)):
        elements = [element.lower() for element in circuit.AllElementNames()]
        known = {*circuit.AllBusNames(), *elements, *(element.partition(".")[2] for element in elements)}
        words = [word for word in words if word.lower() in known or _NUMBER.fullmatch(word)]
    return [str(Argument(name, " ".join(words)))] if words else []
