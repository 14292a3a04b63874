"""The commands, and their exit codes. The library is imported only when one of them runs."""

import functools
import itertools
import json
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import ccopf
from ccopf.cli import display
from ccopf.cli.encoding import plain_where_needed
from ccopf.cli.options import Command, GroupedCommand, given, study_options
from ccopf.cli.reporter import Reporter
from ccopf.cli.startup import quick_start
from ccopf.settings import (
    NOT_FOR_HOSTING,
    ONLY_DIRECT,
    ONLY_FOR_HOSTING,
    ONLY_FOR_SOLVING,
    READ_KEYS,
    RULE_KEYS,
    Settings,
)

if TYPE_CHECKING:
    from ccopf.results.result import Result

BAD_INPUT, NOT_SOLVED, INTERRUPTED = 2, 3, 130

_FIXED_BY_PAPER = (
    *("method", "capping", "eps_q", "sampling", "samples", "confidence", "horizon_days", "joint"),
    *("steps", "keep", "periods", "controls", "baselines", "report", "replay", "inverters"),
    *ONLY_DIRECT,
    *RULE_KEYS,
    *ONLY_FOR_HOSTING,
)

_FOR_A_PLAN = {
    "regulators": "on, if the feeder has any",
    "inverters": "ieee1547, unless the feeder file limits their kvar",
    "confidence": "0.95",
    "max_loading": "100",
    "moves": "5",
    "out": "plan",
}

_FOR_CHECKING = (*READ_KEYS[1:], "seed", "v_min", "v_max", "keep")


def _study_file_or_feeder(command: Command) -> Command:
    """An argument that is no study file, and no folder, is the option `feeder`."""

    @functools.wraps(command)
    def with_feeder(study_file: Path | None, **options: Any) -> None:
        if study_file is not None and study_file.suffix.lower() != ".toml" and not study_file.is_dir():
            if options["feeder"] is not None:
                raise click.UsageError("Give the feeder once: as the argument, or as --feeder.")
            study_file, options["feeder"] = None, study_file
        command(study_file, **options)

    return _study_file(with_feeder, metavar="[FEEDER.dss | STUDY.toml]")


def _study_file(command: Command, metavar: str = "[STUDY.toml]") -> Command:
    """The command gets `study_file`, from its argument or from --example."""

    @functools.wraps(command)
    def with_example(study_file: Path | None, example: str | None, **options: Any) -> None:
        if example is not None and study_file is not None:
            raise click.UsageError("Give a study file or --example, not both.")
        command(study_file if example is None else ccopf.example(example.lower()), **options)

    option = click.option(
        "--example", metavar="ieee13|street", help="A bundled study, in place of STUDY.toml."
    )
    return click.argument("study_file", metavar=metavar, required=False, type=Path)(option(with_example))


class _Commands(click.Group):
    command_class = GroupedCommand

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
            raise  # before the next clause imports the library
        except ccopf.Error as error:
            click.echo(f"error: {error}", err=True)
            sys.exit(BAD_INPUT if isinstance(error, ccopf.InputError) else NOT_SOLVED)


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(package_name="ccopf")
def main() -> None:
    """Find inverter and regulator settings that minimise a feeder's voltage unbalance, while its limits
    hold with a chosen probability, or as a standard asks.

    For your own feeder, run check, then plan, and hosting for how much more PV fits.

    Exit codes: 0 done, 2 bad input, 3 the limits cannot be met or the method did not converge.
    """


@main.command()
@_study_file_or_feeder
@study_options(idle=("method", "eps_q", "capping", *ONLY_FOR_HOSTING), defaults=_FOR_A_PLAN)
def plan(study_file: Path | None, **options: Any) -> None:
    """Does the feeder meet its rules today, and if not, what is the least that must be done?

    It tries regulator settings, off-load taps, phase moves and inverter settings, in that order, and shows
    what each step buys. With no file, it runs the bundled IEEE 13 study on synthetic data.

    \b
      ccopf plan master.dss --load load.csv --pv pv.csv --standard en50160
    """
    with _reporter(options) as reporter:
        with display.progress():
            from ccopf.results.plan import write_plan

            study = ccopf.Study(study_file, **given(options))
            folder = study._folder(None, "plan")
            found = study._plan(folder)
        display.show_plan(found)
        pages = reporter.render_plan(found) if study.settings.report else {}
        _save(folder, lambda into: write_plan(into, found, pages))
    click.echo(f"\nWrote {folder}")
    if found.recommended is None:
        _fail("no step meets the limits.")


@main.command()
@_study_file_or_feeder
@study_options(idle=NOT_FOR_HOSTING, defaults=_FOR_A_PLAN | {"out": "hosting"})
def hosting(study_file: Path | None, **options: Any) -> None:
    """How much more PV fits, today and with better settings?

    It gives customers rooftop PV in random orders until a rule breaks: with today's settings, with the
    default Volt-VAR curve on the new inverters, and with settings chosen for the most PV. With --at it also
    finds the largest plant at each of some buses. Its rules and defaults are those of plan.

    \b
      ccopf hosting master.dss --load load.csv --pv pv.csv --standard en50160
    """
    with display.progress():
        study = ccopf.Study(study_file, **given(options))
        folder = study._folder(None, "hosting")
        found = study._hosting(folder)
    display.show_hosting(found)
    _save(folder, found.save)
    click.echo(f"\nWrote {folder}")


@main.command()
@_study_file
@study_options(idle=("steps", *ONLY_FOR_HOSTING))
def solve(study_file: Path | None, **options: Any) -> None:
    """Find settings, judge them on held-out days, and write the result.

    With no study file and no --feeder, this runs the bundled IEEE 13 study on synthetic data. The default is
    the paper's method. For settings to deploy, we recommend these options, which init writes for you:

    \b
      --inverters ieee1547 --confidence 0.95, and --regulators if the feeder has any
    """
    _run(study_file, options, lambda study: study.solve())


@main.command()
@_study_file
@click.option(
    "--setpoints",
    required=True,
    type=Path,
    help="A setpoints.csv of any mode; a moves.csv; or a result folder, with all its settings and moves.",
)
@study_options(idle=(*ONLY_FOR_SOLVING, *ONLY_FOR_HOSTING))
def validate(study_file: Path | None, setpoints: Path, **options: Any) -> None:
    """Run anyone's setpoints through OpenDSS over all samples."""
    _run(study_file, options, lambda study: study.validate(setpoints))


@main.command()
@click.argument("feeder", metavar="[FEEDER.dss | STUDY.toml]", required=False, type=Path)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@study_options(without=Settings.model_fields.keys() - _FOR_CHECKING)
def check(feeder: Path | None, as_json: bool, **options: Any) -> None:
    """Show what a feeder and meter files hold, and what looks wrong, before any long run.

    It exits with 2 if solve would refuse the feeder.
    """
    if feeder is None and options["load"] is None and options["pv"] is None:
        raise click.UsageError("Give a feeder, or --load or --pv, or both.")
    with display.progress():
        from ccopf.inputs.check import check_feeder, check_meters

        options = given(options)
        if feeder and feeder.suffix.lower() == ".toml":
            options = ccopf.Study(feeder, **options).settings.given()
            feeder = options.pop("feeder")
        facts = check_feeder(feeder, **options) if feeder else check_meters(**options)
    if as_json:
        click.echo(json.dumps(facts, indent=1))
    else:
        display.show_check(facts)
    if errors := facts.get("errors"):
        raise ccopf.InputError(" ".join(errors))


@main.command()
@click.argument("feeder", metavar="FEEDER.dss", type=Path)
@click.option("--out", "folder", type=Path, default="study", help="The folder to write. Default: study.")
@study_options(without=("feeder", "out"))
def init(feeder: Path, folder: Path, **options: Any) -> None:
    """Write a study folder with the settings that we recommend for a feeder, and any options given here."""
    with display.progress():
        path = ccopf.init_study(feeder, folder, **given(options))
    click.echo(f"Wrote {path}. Edit it, then run: ccopf solve {path}")


@main.command()
@_study_file
@click.option(
    "--replications", type=click.IntRange(min=1), default=10, help="Draws of each kind. Default: 10."
)
@click.option("--out", "folder", type=Path, default="paper", help="The folder to write. Default: paper.")
@study_options(without=("out",), idle=_FIXED_BY_PAPER)
def paper(study_file: Path | None, replications: int, folder: Path, **options: Any) -> None:
    """Run the paper's three case studies, and write every table and figure. An interrupted run resumes."""
    with display.progress():
        ccopf.Study(study_file, **given(options)).paper(folder, replications=replications)
    click.echo(f"Wrote {folder / 'index.html'}")


def _run(study_file: Path | None, options: dict[str, Any], job: Callable[["ccopf.Study"], "Result"]) -> None:
    with _reporter(options) as reporter:
        with display.progress():
            from ccopf.results.details import other_remedies
            from ccopf.results.folder import check_folder, write_folder

            study = ccopf.Study(study_file, **given(options))
            check_folder(study.settings)  # at once, since large meter files take long to read
            check_folder(study.settings, study.feeder)
            result = job(study)
        display.show_result(result)
        report = {"report.html": reporter.render(result)} if study.settings.report else {}
        _save(study.settings.out, lambda into: write_folder(into, result, report))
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
    """A file may have been opened while the study ran. The result then goes into a folder beside its own."""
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
