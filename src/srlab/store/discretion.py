"""Keeping a server's password out of the errors that its client raises."""

import traceback
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

from srlab.errors import InputError, RunError
from srlab.redaction import conceal, redact, remember

Client = TypeVar("Client")


def discreet(connect: Callable[[], Client], uri: str | None) -> Client:
    if uri is None or redact(uri) == uri:
        return connect()
    remember(uri)
    return cast(Client, _Discreet(_call(connect)))


class _Discreet:
    def __init__(self, client: object) -> None:
        self._client = client

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._client, name)
        return partial(_call, member) if callable(member) else member


def _call(function: Callable[..., Any], /, *args: object, **kwargs: object) -> Any:
    try:
        return function(*args, **kwargs)
    except Exception as error:
        messages = "".join(traceback.format_exception(error, limit=0))
        if conceal(messages) == messages:
            raise
        quiet = (InputError if isinstance(error, InputError) else RunError)(conceal(str(error)))
        vars(quiet)["error_code"] = getattr(error, "error_code", None)
    raise quiet  # out here, or it would keep the first error as its context
