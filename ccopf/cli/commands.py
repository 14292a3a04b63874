"""The commands, and their exit codes. The library is imported only when one of them runs."""

import itertools
import json
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import ccopf
from ccopf.cli import display, option_sets
from ccopf.cli.check_display import show_check
from ccopf.cli.encoding import plain_where_needed
from ccopf.cli.options import StudyCommand, given
from ccopf.cli.progress import progress
from ccopf.cli.reporter import Reporter
from ccopf.cli.startup import quick_start

if TYPE_CHECKING:
    from ccopf.results.result import Result

BAD_INPUT, NOT_SOLVED, INTERRUPTED = 2, 3, 130

_DOORS = {
    "For engineers, to study a feeder": ("check", "plan", "hosting", "init"),
    "For researchers, to run the chance-constrained OPF": ("solve", "validate", "paper"),
}
_FEEDER_OR_STUDY = click.argument("path", metavar="[FEEDER.dss | STUDY.toml]", required=False, type=Path)
_STUDY = click.argument("path", metavar="[STUDY.toml]", required=False, type=Path)
_EXAMPLE = click.option("--example", metavar="ieee13|street", help="Run a bundled study, on synthetic data.")


class _Commands(click.Group):
    """It lists the commands by who they are for, and turns errors into exit codes."""

    command_class = StudyCommand

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, self.commands))
        for title, names in _DOORS.items():
            with formatter.section(title):
                formatter.write_dl(
                    [(name.ljust(width), self.commands[name].short_help or "") for name in names]
                )
        click.Command.format_options(self, ctx, formatter)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with quick_start():
            return super().__call__(*args, **kwargs)

    def main(self, *args: Any, **kwargs: Any) -> Any:
        plain_where_needed()
        return super().main(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            sys.exit(INTERRUPTED)
        except MemoryError:
            click.echo(
                "error: out of memory. Use fewer days, meters or --samples, or fewer --jobs.", err=True
            )
            sys.exit(NOT_SOLVED)
        except (click.ClickException, click.exceptions.Exit):
            raise  # here, because testing the next clause would import OpenDSS
        except ccopf.Error as error:
            click.echo(f"error: {error}", err=True)
            sys.exit(BAD_INPUT if isinstance(error, ccopf.InputError) else NOT_SOLVED)


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    epilog="""To try it on the bundled IEEE 13 feeder, run: ccopf plan

    For a command's options, run: ccopf COMMAND --help

    Exit codes: 0 done, 2 bad input, 3 the limits cannot be met or the run failed.""",
)
@click.version_option(package_name="ccopf")
def main() -> None:
    """Find the regulator settings, taps, phase moves and inverter settings that keep an OpenDSS feeder within
    its limits and reduce its voltage unbalance.
    """


@main.command(options=option_sets.CHECK, short_help="Look for mistakes in a feeder and its meter files.")
@_FEEDER_OR_STUDY
@click.option("--json", "as_json", is_flag=True, help="Print the findings as JSON.")
def check(path: Path | None, as_json: bool, **options: Any) -> None:
    """Show what a feeder and its meter files contain, and what looks wrong, before any long run.

    Meter files can be checked without a feeder. The exit code is 2 if a study would refuse the feeder.

    \b
    Example:
      ccopf check master.dss --load load.csv --pv pv.csv
    """
    if path is None and options["load"] is None and options["pv"] is None:
        raise click.UsageError("Give a feeder, or --load or --pv, or both.")
    with progress():
        from ccopf.inputs.check import check_feeder, check_meters

        options = given(options)
        if path and path.suffix.lower() == ".toml":
            options = ccopf.Study(path, **options).settings.given()
            path = options.pop("feeder")
        facts = check_feeder(path, **options) if path else check_meters(**options)
    if as_json:
        click.echo(json.dumps(facts, indent=1))
    else:
        show_check(facts)
    if errors := facts.get("errors"):
        raise ccopf.InputError(" ".join(errors))


@main.command(options=option_sets.PLAN, short_help="Find the least work that makes a feeder meet its limits.")
@_FEEDER_OR_STUDY
@_EXAMPLE
def plan(path: Path | None, example: str | None, **options: Any) -> None:
    """Say whether a feeder meets its limits today and, if not, the least that must be done.

    The plan tries regulator settings, off-load taps, phase moves and inverter settings, in that order, and
    shows what each step buys. With no file, it runs the bundled IEEE 13 study on synthetic data.

    \b
    Example:
      ccopf plan master.dss --load load.csv --pv pv.csv --standard en50160
    """
    with _reporter(options) as reporter:
        with progress():
            from ccopf.results.plan import write_plan

            study = _study_or_feeder(path, example, options)
            folder = study._folder(None, "plan")
            found = study._plan(folder)
        display.show_plan(found)
        pages = reporter.pages(found) if study.settings.report else {}
        _save(folder, lambda into: write_plan(into, found, pages))
    click.echo(f"\nWrote {folder}")
    if found.recommended is None:
        _fail("no step meets the limits.")


@main.command(
    options=option_sets.HOSTING, short_help="Find how much more PV fits, today and with better settings."
)
@_FEEDER_OR_STUDY
@_EXAMPLE
def hosting(path: Path | None, example: str | None, **options: Any) -> None:
    """Find how much more PV a feeder can take, today and with better settings.

    Customers get rooftop PV in random orders (placements) until a limit is broken. This is done with today's
    settings, with the default Volt-VAR curve on the new inverters, and with settings chosen to fit the most
    PV. With no file, it runs the bundled IEEE 13 study on synthetic data.

    \b
    Example:
      ccopf hosting master.dss --load load.csv --pv pv.csv --standard en50160
    """
    with progress():
        study = _study_or_feeder(path, example, options)
        folder = study._folder(None, "hosting")
        found = study._hosting(folder)
    display.show_hosting(found)
    _save(folder, found.save)
    click.echo(f"\nWrote {folder}")


@main.command(
    options=option_sets.INIT, short_help="Write a study file, to keep a feeder's options in one place."
)
@click.argument("feeder", metavar="FEEDER.dss", type=Path)
@click.option("--out", "folder", type=Path, default="study", help="The folder to write to. Default: study.")
def init(feeder: Path, folder: Path, **options: Any) -> None:
    """Write a study.toml with the options given here, and those that we recommend for the feeder.

    The other commands take that file in place of a feeder and its options. A map.csv, for matching meters to
    devices, is written beside it.

    \b
    Example:
      ccopf init master.dss --load load.csv --pv pv.csv --standard en50160
    """
    with progress():
        path = ccopf.init_study(feeder, folder, **given(options))
    click.echo(f"Wrote {path}. Edit it, then run: ccopf plan {path}")


@main.command(
    options=option_sets.SOLVE, short_help="Minimise unbalance, with limits met at a chosen probability."
)
@_STUDY
@_EXAMPLE
def solve(path: Path | None, example: str | None, **options: Any) -> None:
    """Find the settings that minimise voltage unbalance within the limits, and test them on held-out days.

    The default is the paper's method. With no study file and no --feeder, it runs the bundled IEEE 13 study
    on synthetic data. For settings to deploy, we recommend the options of the example; leave out --regulators
    if the feeder has none.

    \b
    Example:
      ccopf solve --regulators --inverters ieee1547 --confidence 0.95
    """
    _run(path, example, options, lambda study: study.solve())


@main.command(options=option_sets.VALIDATE, short_help="Test given settings or phase moves in OpenDSS.")
@_STUDY
@_EXAMPLE
@click.option(
    "--setpoints",
    required=True,
    type=Path,
    help="What to test: a setpoints.csv, a moves.csv, or a result folder with all its settings and moves.",
)
def validate(path: Path | None, example: str | None, setpoints: Path, **options: Any) -> None:
    """Test given inverter settings or phase moves in OpenDSS, on every time step of the data.

    With no study file and no --feeder, it uses the bundled IEEE 13 study on synthetic data.

    \b
    Example:
      ccopf validate study.toml --setpoints results --out validated
    """
    _run(path, example, options, lambda study: study.validate(setpoints))


@main.command(
    options=option_sets.PAPER, short_help="Run the case studies of Girigoudar, Hou and Roald's paper."
)
@_STUDY
@_EXAMPLE
@click.option(
    "--replications",
    type=click.IntRange(min=1),
    metavar="N",
    default=10,
    help="How many times to draw the samples of each case in the first case study. Default: 10.",
)
@click.option("--out", "folder", type=Path, default="paper", help="The folder to write to. Default: paper.")
def paper(path: Path | None, example: str | None, replications: int, folder: Path, **options: Any) -> None:
    """Run the paper's three case studies, and write every table and figure.

    With no study file and no --feeder, it uses the bundled IEEE 13 study on synthetic data. If it is
    interrupted, the same command resumes it.

    \b
    Example:
      ccopf paper --replications 3
    """
    with progress():
        _study(path, example, options).paper(folder, replications=replications)
    click.echo(f"Wrote {folder / 'index.html'}")


def _study(path: Path | None, example: str | None, options: dict[str, Any]) -> "ccopf.Study":
    """The study of a study file or of --example, with the command line's options over it."""
    if example is not None:
        if path is not None:
            raise click.UsageError("Give a file or --example, not both.")
        path = ccopf.example(example.lower())
    return ccopf.Study(path, **given(options))


def _study_or_feeder(path: Path | None, example: str | None, options: dict[str, Any]) -> "ccopf.Study":
    """Like `_study`, but a `path` that is neither a study file nor a folder is taken as the feeder."""
    if path is None or example is not None or path.suffix.lower() == ".toml" or path.is_dir():
        return _study(path, example, options)
    if options["feeder"] is not None:
        raise click.UsageError("Give the feeder once: as the argument, or as --feeder.")
    return _study(None, None, options | {"feeder": path})


def _run(
    path: Path | None, example: str | None, options: dict[str, Any], job: Callable[["ccopf.Study"], "Result"]
) -> None:
    """Run `solve` or `validate`, show the result, and write its folder."""
    with _reporter(options) as reporter:
        with progress():
            from ccopf.results.folder import check_folder, write_folder
            from ccopf.results.supporting_text import other_remedies

            study = _study(path, example, options)
            check_folder(study.settings)  # at once, since large meter files take long to read
            check_folder(study.settings, study.feeder)
            result = job(study)
        display.show_result(result)
        pages = reporter.pages(result) if study.settings.report else {}
        _save(study.settings.out, lambda into: write_folder(into, result, pages))
    click.echo(f"\nWrote {study.settings.out}")
    if explanation := result.facts.explanation:
        reasons = [*result.facts.doubts, other_remedies(result.facts, explanation) or explanation.reason]
        _fail(f"status {result.status}. {reasons[0]}")


def _reporter(options: dict[str, Any]) -> Reporter:
    return Reporter(wanted=options["report"] is not False and options["jobs"] != "1")


def _fail(reason: str) -> None:
    click.echo(f"error: {reason}", err=True)
    sys.exit(NOT_SOLVED)


def _save(folder: Path, write: Callable[[Path], object]) -> None:
    """Write to `folder`, or to a numbered folder beside it if one of its files was opened during the run."""
    try:
        write(folder)
    except ccopf.InputError as error:
        names = (Path(f"{folder.absolute()}-{number}") for number in itertools.count(2))
        spare = next(name for name in names if not os.path.lexists(name))
        try:
            write(spare)
        except ccopf.InputError:
            raise error from None
        raise ccopf.InputError(f"{error} The new result is in {spare} instead.") from None
