"""Files at URLs, through fsspec."""

from __future__ import annotations

import errno
import hashlib
import re
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

from streamnngp.errors import InputError

_URL = re.compile(r"(\w+::)*[A-Za-z][\w+.-]+://")  # one letter would be a Windows drive
_WEB = ("http", "https")
_PATIENCE = 120  # seconds of silence from a server
_PAUSES = (0.5, 1.0, 2.0, 4.0)  # seconds before each further attempt
_PASSING = (408, 429, 500, 502, 503, 504)
_RESERVED = "%:/?#[]@!$&'()*+,;="
_LINKS = re.compile(r"::(?=\w+(?:://|::))")
_SECRET = re.compile(
    r"(?i)(x-(amz|goog)-.*|[^=]*(token|signature|password|secret|credential)[^=]*"
    r"|[a-z_-]*key(-pair-id|id)?|auth|expires|policy|sig|s[eprtv]|spr)="
)


def is_url(location: str) -> bool:
    return _URL.match(location) is not None


def shown(url: str) -> str:
    """The URL without the parts that may be secret, for messages and for the store."""
    return re.sub(r"(?<=://)[^/]*@", "", url).partition("?")[0]


def query_mark(url: str) -> str:
    """A few characters that tell a URL from those with other queries. Credentials do not count."""
    parts = [each for each in url.partition("?")[2].split("&") if each and not _SECRET.match(each)]
    return f"#{hashlib.sha256('&'.join(parts).encode()).hexdigest()[:8]}" if parts else ""


def prepared(url: str) -> tuple[str, dict[str, Any]]:
    """The URL as it is sent, and fsspec's options for it. Any link of a chain may be on the web."""
    links, options = _LINKS.split(url), dict[str, Any]()
    for place, link in enumerate(links):
        if (protocol := link.partition("://")[0]) in _WEB:
            # Only what a URL cannot hold is quoted, as any other change would spoil a signature.
            links[place] = re.sub("%(?![0-9a-fA-F]{2})", "%25", quote(link, _RESERVED))
            options = {protocol: _web_options()} if len(links) > 1 else _web_options()
    return "::".join(links), options


def _web_options() -> dict[str, Any]:
    from aiohttp import ClientTimeout

    # By default aiohttp abandons any download after five minutes, and ignores proxies and .netrc.
    timeout = ClientTimeout(sock_connect=_PATIENCE, sock_read=_PATIENCE)
    client = {"timeout": timeout, "trust_env": True, "requote_redirect_url": False}
    return {"encoded": True, "client_kwargs": client | {"middlewares": (_persevering,)}}


async def _persevering(request: Any, send: Callable[[Any], Awaitable[Any]]) -> Any:
    """Ask again while a server's trouble may be passing, when it says to or after a pause."""
    import asyncio

    for pause in _PAUSES:
        if (response := await send(request)).status not in _PASSING:
            return response
        response.release()
        await asyncio.sleep(_asked_wait(response.headers.get("Retry-After", "")) or pause)
    return await send(request)


def _asked_wait(header: str) -> float:
    from email.utils import parsedate_to_datetime

    try:
        is_date = not header.isdigit()
        wait = parsedate_to_datetime(header).timestamp() - time.time() if is_date else int(header)
    except ValueError:
        return 0
    return min(max(wait, 0), _PATIENCE)


def matching(url: str) -> list[str]:
    """The URLs that a pattern matches. A URL is a pattern if it has `*`; `?` starts a query."""
    first, chained, rest = url.partition("::")
    if "*" not in first.partition("?")[0]:
        return [url]
    with transfer_errors():
        system, pattern = _locate(url)
        return [system.unstrip_protocol(each) + chained + rest for each in system.glob(pattern)]


def download(url: str, destination: Path) -> None:
    from aiohttp import ClientPayloadError, ServerConnectionError

    with transfer_errors():
        system, path = _locate(url)
        for pause in _PAUSES:
            with suppress(ClientPayloadError, ServerConnectionError, ConnectionResetError):
                return system.get_file(path, str(destination))  # type: ignore[no-any-return]
            time.sleep(pause)  # the transfer broke off
        system.get_file(path, str(destination))


def _locate(url: str) -> tuple[Any, str]:
    from fsspec.core import url_to_fs

    try:
        sent, options = prepared(url)
        return url_to_fs(sent, **options)
    except ImportError as error:
        raise InputError(f"its protocol needs another package ({error}); install that.") from None


@contextmanager
def transfer_errors() -> Iterator[None]:
    """Turn the errors of fsspec's file systems, which all differ, into an InputError."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        # fsspec reports a refusal as a missing file, where it asks for a file's size.
        status = getattr(error, "status", None) or getattr(error.__cause__, "status", None)
        if isinstance(error, FileNotFoundError) and status in (None, 404):
            raise InputError("there is no such file; check the URL.") from None
        if getattr(error, "errno", None) == errno.ENOSPC:
            raise
        if status in (401, 403):
            raise InputError(
                f"the server refused access (HTTP {status}); put your login in ~/.netrc, or "
                "download the file yourself."
            ) from None
        detail = f"HTTP {status}" if status else str(error) or type(error).__name__
        detail = " ".join(map(shown, detail.split()))[:200].rstrip(".")
        raise InputError(f"it cannot be fetched ({detail}); check the URL, or try again.") from None
