"""The command line. Heavy imports wait inside the commands, so that help and config errors are instant."""

import json
import os
import sys
import textwrap
import traceback
from collections.abc import Callable, Sequence
from contextlib import nullcontext, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

from srlab.errors import InputError, RunError
from srlab.redaction import conceal, guarded

if TYPE_CHECKING:
    from srlab.config.compute import Compute
    from srlab.config.schema import Config
    from srlab.experiments.page.document import Document
    from srlab.stages.context import Context

_REPORTS = Path("reports")
_FOLDER = click.Path(file_okay=False, path_type=Path)
_PORT = click.IntRange(1, 65535)
_STORAGE = ("mlflow", "sqlalchemy", "sqlite3", "optuna")


def _takes_config(command: Callable[..., None]) -> Callable[..., None]:
    return click.argument("config")(click.argument("overrides", nargs=-1, metavar="[KEY=VALUE]...")(command))


_json_option = click.option("--json", "as_json", is_flag=True, help="Print only JSON.")


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="srlab")
def _srlab() -> None:
    """Tracked stochastic-reconfiguration experiments. CONFIG is a preset's name or a YAML file."""


def _prepare(source: str, compute: "Compute") -> None:
    from srlab.stages.launch.process import configure

    sys.path[:0] = [str(Path.cwd()), str(Path(source).resolve().parent)]  # where users' factories are
    configure(compute)


def _show(document: "Document", folder: Path) -> None:
    findings = textwrap.fill(" ".join(document.findings), 110, break_on_hyphens=False)
    table = [] if document.headline is None else [document.headline.plain_text(), ""]
    notices = [f"Note: {notice}" for notice in document.notices]
    click.echo(
        "\n".join(["", document.title, findings, "", *table, *notices, f"Report: {folder / 'index.html'}"])
    )


def _publish(context: "Context", members: Sequence[str] = ()) -> None:
    from srlab.experiments.reporting import publish, write_overview
    from srlab.stages.launch.leader import is_leader
    from srlab.store.names import folder_name

    if is_leader():
        store = getattr(context.store, "leader", context.store)
        for run_id in (*members, context.parent):
            document = publish(store, store.info(run_id), _REPORTS)
        _show(document, _REPORTS / folder_name(document.title))
        write_overview(store, _REPORTS)


@_srlab.command()
@_takes_config
@click.option("-m", "--multirun", is_flag=True, help="Run every combination of KEY=A,B,... and compare them.")
@click.option("--chain", is_flag=True, help="In a sweep, start each point from the one before.")
def run(config: str, overrides: tuple[str, ...], multirun: bool, chain: bool) -> None:
    """Run an experiment and write its report. Finished stages are reused, unfinished ones resumed."""
    from srlab.experiments.catalog import load

    if multirun or chain:
        return _run_sweep(config, overrides, chain)
    _run_one(config, load(config, overrides))


@_srlab.command()
@click.argument("system")
@click.argument("overrides", nargs=-1, metavar="[KEY=VALUE]...")
def solve(system: str, overrides: tuple[str, ...]) -> None:
    """Find the lowest energy in minutes=15, with nothing to choose. SYSTEM is a VarBench name, or a config."""
    from srlab.experiments.catalog import load_question

    _run_one(system, load_question(system, overrides))


def _run_one(source: str, settings: "Config") -> None:
    from srlab.stages.launch.process import stop_on_signals

    _prepare(source, settings.compute)
    from srlab.experiments.runner import experiment

    stop_on_signals()
    with experiment(settings) as context:
        _publish(context)


def _run_sweep(config: str, overrides: tuple[str, ...], chain: bool) -> None:
    from srlab.experiments.combinations import load_sweep
    from srlab.stages.launch.process import stop_on_signals

    settings = load_sweep(config, overrides)
    _prepare(config, next(iter(settings.configs.values())).compute)
    from srlab.experiments.runner import sweep

    stop_on_signals()
    with sweep(settings, chain) as (context, members):
        _publish(context, [member.run_id for member in members])
    if all(member.failure for member in members):
        raise RunError("every combination failed")


@_srlab.command()
@_takes_config
@_json_option
def plan(config: str, overrides: tuple[str, ...], as_json: bool) -> None:
    """Validate a config; print it resolved, with its size and estimated memory. Stores nothing."""
    import yaml

    from srlab.config.coercion import dump
    from srlab.experiments.catalog import EXPERIMENTS, load

    settings = load(config, overrides)
    given = EXPERIMENTS[settings.experiment].given(guarded(dump(settings)))
    with redirect_stdout(sys.stderr):  # a factory may print
        _prepare(config, type(settings.compute)(host_devices=1))
        from srlab.experiments.runner import plan as make_plan

        content = {"config": given, **make_plan(settings)}
    if as_json:
        click.echo(json.dumps(content))
        return
    content = json.loads(json.dumps(content))  # YAML writes no subclass of str
    click.echo(
        yaml.safe_dump(content.pop("config"), sort_keys=False, default_flow_style=None, allow_unicode=True)
    )
    if not content:
        click.echo("# Its model and size are chosen as it runs.")
        return
    content["P/N_s"] = round(content.pop("parameters_per_sample"), 3)
    click.echo(yaml.safe_dump(content, sort_keys=False), nl=False)


@_srlab.command()
@_takes_config
@_json_option
def exact(config: str, overrides: tuple[str, ...], as_json: bool) -> None:
    """Print the system's exact ground-state energy: the total, in the system's units."""
    from srlab.config.compute import Compute
    from srlab.config.loading import load_system
    from srlab.experiments.catalog import Schema

    system = load_system(Schema, config, overrides)
    with redirect_stdout(sys.stderr):
        _prepare(config, Compute(host_devices=1))
        from srlab.stages.exact import exact_energy

        content = exact_energy(system)
    click.echo(
        json.dumps(content) if as_json else "\n".join(f"{key}: {value}" for key, value in content.items())
    )


@_srlab.command()
@click.argument("runs", nargs=-1, metavar="[RUN]...")
@click.option("--out", type=_FOLDER, default=_REPORTS, show_default=True)
def report(runs: tuple[str, ...], out: Path) -> None:
    """Rebuild reports from the store alone, each in OUT/<name>/. RUN is a name or an id; the default is all."""
    from srlab.experiments.reporting import rebuild, with_members, write_overview
    from srlab.store.lookup import RunIndex
    from srlab.store.names import folder_name

    index = RunIndex()
    chosen, broken = [index.find(word) for word in runs or index.latest or [""]], []
    for info in with_members(index.store, chosen):
        document, is_built = rebuild(index.store, info, out)
        broken += [] if is_built else [info.name]
        if info in chosen or not is_built:
            _show(document, out / folder_name(info.name))
    click.echo(f"\nIndex: {write_overview(index.store, out)}")
    if broken:
        raise RunError(f"the other reports are built, but not that of: {'; '.join(broken)}")


@_srlab.command()
@click.argument("runs", nargs=-1, required=True, metavar="RUN...")
@click.option("--out", type=_FOLDER, default=_REPORTS / "compare", show_default=True)
@click.option(
    "--fit", type=click.Choice(["variance", "size"]), help="Extrapolate the energy, in OUT/fit.csv."
)
def compare(runs: tuple[str, ...], out: Path, fit: Literal["variance", "size"] | None) -> None:
    """Compare tracked runs, in OUT/index.html and OUT/compare.csv. RUN is an id, or a name for all its runs."""
    from srlab.experiments.reporting import compose_comparison, write_overview
    from srlab.store.lookup import RunIndex

    index = RunIndex()
    document = compose_comparison(index.store, [run for word in runs for run in index.find_all(word)], fit)
    document.has_index = out.resolve().parent == _REPORTS.resolve()
    if document.has_index:
        write_overview(index.store, _REPORTS)
    document.write(out)
    _show(document, out)


@_srlab.command()
@click.argument("run")
@click.argument("folder", type=_FOLDER, metavar="DIR")
@click.option("--field", type=float, help="For a family, the field of the state.")
@click.option("--trust", is_flag=True, help="Import the run's factories, which runs their code.")
def export(run: str, folder: Path, field: float | None, trust: bool) -> None:
    """Write DIR/load.py, which defines the run's `state` with NetKet alone. RUN may end in @STEP."""
    from srlab.results.loading import load

    click.echo(f"Exported: {load(run, field=field, trust=trust).export(folder)}")


@_srlab.command()
@click.option("--checkpoints", is_flag=True, help="Also take finished runs' checkpoints that nothing names.")
@click.option("--yes", is_flag=True, help="Free what is listed. Without this, nothing changes.")
def gc(checkpoints: bool, yes: bool) -> None:
    """List the deleted runs that nothing needs; with --yes, free them for good and shrink the database."""
    from srlab.store import garbage
    from srlab.store.location import Location
    from srlab.store.store import Store

    store = Store(Location.here().require_existing())
    with store.location.lock("store") if yes else nullcontext():  # no command can start meanwhile
        found = garbage.find(store, checkpoints)
        click.echo("\n".join(garbage.listing(found)))
        if not yes:
            return click.echo("Nothing has changed. Add --yes to free it.")
        garbage.free(store, found)
    garbage.free_studies(store, found)
    click.echo("Freed.")


@_srlab.command("list")
def list_all() -> None:
    """List the presets and the tracked experiments."""
    from srlab.config.loading import presets
    from srlab.store.location import Location
    from srlab.store.lookup import RunIndex

    click.echo("Presets, each with scale=smoke, desk or paper:")
    for name, path in presets().items():
        click.echo(f"  {name:20}{path.read_text().splitlines()[0].lstrip('# ')}")
    runs = RunIndex().runs if Location.here().exists else []
    click.echo("\nTracked experiments:" + ("" if runs else " none"))
    for info in runs:
        click.echo(f"  {info.id}  {info.status:9} {info.name}")


@_srlab.command()
@click.option("--port", type=_PORT, default=5000, show_default=True)
def ui(port: int) -> None:
    """Serve the MLflow UI for this store, on loopback."""
    from srlab.store.servers import serve_mlflow

    serve_mlflow(port)


@_srlab.command()
@click.option("--port", type=_PORT, default=8080, show_default=True)
def studies(port: int) -> None:
    """Serve the Optuna dashboard for this store, on loopback."""
    from srlab.store.servers import serve_optuna

    serve_optuna(port)


def _is_about_storage(error: Exception) -> bool:
    """A full disk or an unreachable server is no bug, and needs no traceback."""
    return isinstance(error, OSError) or type(error).__module__.split(".")[0] in _STORAGE


def main() -> None:
    # Idle BLAS threads otherwise spin on the cores that XLA needs next. NumPy reads this on import.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "10")
    try:
        code = _srlab.main(prog_name="srlab", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        code = error.exit_code
    except click.Abort as abort:
        click.echo("Stopped. The same command resumes.", err=True)
        code = getattr(abort.__cause__, "exit_code", 130)
    except Exception as error:
        if not isinstance(error, InputError | RunError) and not _is_about_storage(error):
            sys.exit(conceal(traceback.format_exc()))
        click.echo(f"Error: {conceal(str(error))[:2000]}", err=True)
        code = 2 if isinstance(error, InputError) else 1
    sys.exit(code)
