"""Database URIs, as SQLAlchemy reads them."""

from importlib.util import find_spec
from pathlib import Path
from urllib.parse import quote, unquote

from srlab.errors import InputError


def sqlite_uri(path: Path) -> str:
    return "sqlite:///" + quote(path.as_posix(), safe="/:" + "".join(c for c in str(path) if c not in "%?"))


def sqlite_path(uri: str) -> Path | None:
    scheme, _, rest = uri.partition(":///")
    return Path(unquote(rest.partition("?")[0])) if scheme.partition("+")[0] == "sqlite" else None


def is_server(uri: str | None) -> bool:
    return uri is not None and sqlite_path(uri) is None and not uri.startswith(("file:", "/", "."))


def with_driver(uri: str) -> str:
    """A plain PostgreSQL URI names a driver that is installed, where SQLAlchemy would insist on its default."""
    scheme, _, rest = uri.partition("://")
    if scheme not in ("postgresql", "postgres"):
        return uri
    for driver in ("psycopg2", "psycopg"):
        if find_spec(driver):
            return f"postgresql+{driver}://{rest}"
    raise InputError("PostgreSQL needs a driver; install srlab's 'postgres' extra")
