"""MLflow's tables: making them, knowing their revision, and migrating them."""

import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from functools import cache
from importlib import metadata, resources
from pathlib import Path

from srlab.errors import InputError
from srlab.redaction import redact
from srlab.store.formats import write_atomically
from srlab.store.uris import sqlite_path, sqlite_uri

_REVISION = "SELECT version_num FROM alembic_version"


@cache
def installed() -> str:
    return metadata.version("mlflow")


@cache
def known_revisions() -> list[str]:
    """Those of the installed MLflow, its own first."""
    from alembic.script import ScriptDirectory

    scripts = ScriptDirectory(str(resources.files("mlflow") / "store" / "db_migrations"))
    return [script.revision for script in scripts.walk_revisions()]


def revision(uri: str) -> str | None:
    """None for an empty database, and for a URI that names none."""
    import sqlalchemy

    path = sqlite_path(uri)
    if not (path.is_file() if path else uri.startswith(("postgresql", "mysql", "mssql"))):
        return None
    options = {"timeout": 60} if path else {}
    engine = sqlalchemy.create_engine(uri, poolclass=sqlalchemy.NullPool, connect_args=options)
    with engine.connect() as connection:
        if not sqlalchemy.inspect(connection).has_table("alembic_version"):
            return None
        return connection.scalar(sqlalchemy.text(_REVISION))


def require_current(uri: str) -> None:
    """For a database that is not srlab's. MLflow's client may migrate what it opens, whoever is using it."""
    if revision(uri) not in (None, known_revisions()[0]):
        raise InputError(
            f"{redact(uri)} has the tables of another MLflow than {installed()}; "
            "use that one, or run `mlflow db upgrade` on it while nothing else does"
        )


def create(database: Path) -> None:
    """Made aside, as a kill would leave half of the tables. MLflow's Default experiment is moved along."""
    with closing(sqlite3.connect(":memory:")) as connection:
        connection.deserialize(_empty_database())
        with connection:
            place = (database.parent / "0").absolute().as_uri()
            connection.execute("UPDATE experiments SET artifact_location = ?", (place,))
        write_atomically(database, connection.serialize())


@cache
def _empty_database() -> bytes:
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "mlflow.db")
        SqlAlchemyStore(sqlite_uri(path), scratch).engine.dispose()
        return path.read_bytes()


def migrate(database: Path) -> None:
    """A copy is migrated and then written back in one transaction: a kill loses nothing, and no file is renamed."""
    copy = database.with_name(f".{database.name}.upgrade")
    for leftover in database.parent.glob(f"{copy.name}*"):
        leftover.unlink()
    try:
        with closing(sqlite3.connect(database, timeout=60)) as original:
            before = original.execute("PRAGMA data_version").fetchall()
            with closing(sqlite3.connect(copy)) as fresh:
                original.backup(fresh)
            _upgrade(copy, database)
            original.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT")  # until closed
            if original.execute("PRAGMA data_version").fetchall() != before:
                raise InputError(f"{database} needs migrating, but is being written to; try again later")
            with closing(sqlite3.connect(copy)) as migrated:
                migrated.backup(original)
    finally:
        copy.unlink(missing_ok=True)


def _upgrade(copy: Path, database: Path) -> None:
    command = [sys.executable, "-m", "mlflow", "db", "upgrade", sqlite_uri(copy)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise InputError(f"{database} cannot be migrated, and is unchanged: {done.stderr.strip()[-300:]}")
