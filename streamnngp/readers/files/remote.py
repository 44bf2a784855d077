"""Files at URLs, through fsspec."""

from __future__ import annotations

import errno
import hashlib
import re
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

from streamnngp.errors import InputError
from streamnngp.options.checks import URL

_WEB = ("http", "https")
_PATIENCE = 120  # seconds of silence from a server
_ATTEMPTS = 5
_FIRST_PAUSE = 0.5  # seconds before the second attempt; each further pause is twice as long
_PASSING = (408, 429, 500, 502, 503, 504)
_RESERVED = "%:/?#[]@!$&'()*+,;="
_LINKS = re.compile(r"::(?=\w+(?:://|::))")
_SECRET = re.compile(
    r"(?i)(x-(amz|goog)-.*|[^=]*(token|signature|password|secret|credential)[^=]*"
    r"|[a-z_-]*key(-pair-id|id)?|auth|expires|policy|sig|s[eprtv]|spr)="
)


def is_url(location: str) -> bool:
    return URL.match(location) is not None


def shown(url: str) -> str:
    """The URL without the parts that may be secret, for messages and for the store."""
    return re.sub(r"(?<=://)[^/]*@", "", url).partition("?")[0]


def query_mark(url: str) -> str:
    """A few characters that tell a URL from those with other queries. Credentials do not count."""
    parts = [each for each in url.partition("?")[2].split("&") if each and not _SECRET.match(each)]
    return f"#{hashlib.sha256('&'.join(parts).encode()).hexdigest()[:8]}" if parts else ""


def prepared(url: str, given: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """The URL as it is sent, and fsspec's options for it. Any link of a chain may be on the web.

    An option that is named after a protocol holds that protocol's own options. The others are for
    the last link, which reaches the storage.
    """
    from fsspec import available_protocols, registry

    links, options = _LINKS.split(url), dict[str, Any]()
    known = {*available_protocols(), *registry}
    scoped = {key: x for key, x in given.items() if key in known and isinstance(x, Mapping)}
    for place, link in enumerate(links, 1):
        protocol, own = link.partition("://")[0], {}
        if place == len(links):
            own = {key: each for key, each in given.items() if key not in scoped}
        own |= scoped.get(protocol, {})
        if protocol in _WEB:
            # Only what a URL cannot hold is quoted, as any other change would spoil a signature.
            links[place - 1] = re.sub("%(?![0-9a-fA-F]{2})", "%25", quote(link, _RESERVED))
            own = {
                "encoded": True,
                **own,
                "client_kwargs": _client() | own.get("client_kwargs", {}),
            }
        options |= {protocol: own} if len(links) > 1 else own
    return "::".join(links), options


def _client() -> dict[str, Any]:
    from aiohttp import ClientTimeout

    # By default aiohttp abandons any download after five minutes, and ignores proxies and .netrc.
    timeout = ClientTimeout(sock_connect=_PATIENCE, sock_read=_PATIENCE)
    client = {"timeout": timeout, "trust_env": True, "requote_redirect_url": False}
    return client | {"middlewares": (_each_request,)}


def persevering(transfer: Callable[..., Any]) -> Callable[..., Any]:
    """A function or coroutine function that is called again while its trouble may be passing.

    It ends in a RetryError, which is not passing, so that nested uses do not multiply the attempts.
    """
    from tenacity import retry, retry_if_exception, stop_after_attempt

    def pause(state: Any) -> float:
        headers = getattr(state.outcome.exception(), "headers", None) or {}
        usual = _FIRST_PAUSE * 2 ** (state.attempt_number - 1)
        return float(_asked_wait(headers.get("Retry-After", "")) or usual)

    stop = stop_after_attempt(_ATTEMPTS)
    return retry(retry=retry_if_exception(_is_passing), wait=pause, stop=stop)(transfer)


async def _each_request(request: Any, send: Callable[[Any], Awaitable[Any]]) -> Any:
    """Requests are retried here, as fsspec would leave out a folder that it fails to list."""

    async def attempt() -> Any:
        if (response := await send(request)).status in _PASSING:
            response.raise_for_status()
        return response

    return await persevering(attempt)()


def _is_passing(error: BaseException) -> bool:
    import aiohttp

    if isinstance(error, aiohttp.ClientResponseError):
        return error.status in _PASSING
    if isinstance(error, aiohttp.ClientConnectorError):  # most often the address is wrong
        return isinstance(error.os_error, ConnectionResetError)
    broken = (aiohttp.ClientPayloadError, aiohttp.ClientConnectionError, ConnectionResetError)
    return isinstance(error, broken)


def _asked_wait(header: str) -> float:
    from email.utils import parsedate_to_datetime

    try:
        is_date = not header.isdigit()
        wait = parsedate_to_datetime(header).timestamp() - time.time() if is_date else int(header)
    except ValueError:
        return 0
    return min(max(wait, 0), _PATIENCE)


def matching(url: str, options: Mapping[str, Any]) -> list[str]:
    """The URLs that a pattern matches. A URL is a pattern if it has `*`; `?` starts a query."""
    first, chained, rest = url.partition("::")
    if "*" not in first.partition("?")[0]:
        return [url]
    with transfer_errors(options):
        system, pattern = _locate(url, options)
        found = persevering(system.glob)(pattern)
        return [system.unstrip_protocol(each) + chained + rest for each in found]


def download(url: str, options: Mapping[str, Any], destination: Path) -> None:
    with transfer_errors(options):
        system, path = _locate(url, options)
        persevering(system.get_file)(path, str(destination))


def files_under(url: str, options: Mapping[str, Any], folder: str) -> list[str] | None:
    """The files in a folder below the URL, by their paths from that folder, if they can be listed.

    A web server's index pages need not be complete, so they do not count.
    """
    if not any(link.partition("://")[0] in _WEB for link in _LINKS.split(url)):
        with suppress(InputError), transfer_errors(options):  # a bucket may forbid listing
            system, root = _locate(url, options)
            start = f"{root.rstrip('/')}/{folder}/"
            found = system.find(start)
            if found and all(each.startswith(start) for each in found):
                return [each.removeprefix(start) for each in found]
    return None


def _locate(url: str, options: Mapping[str, Any]) -> tuple[Any, str]:
    from fsspec.core import url_to_fs

    sent, arguments = prepared(url, options)
    return url_to_fs(sent, **arguments)


@contextmanager
def transfer_errors(options: Mapping[str, Any]) -> Iterator[None]:
    """Turn the errors of fsspec's file systems, which all differ, into an InputError."""
    from tenacity import RetryError

    try:
        yield
    except (InputError, MemoryError):
        raise
    except ImportError as error:
        raise InputError(f"its protocol needs another package ({error}); install that.") from None
    except Exception as raised:
        # fsspec reports any failure as a missing file, where it asks for a file's size.
        cause: Any = raised
        while isinstance(cause, RetryError | FileNotFoundError) and cause.__cause__:
            cause = cause.__cause__
        status = getattr(cause, "status", None)
        if isinstance(raised, FileNotFoundError) and status in (None, 404):
            raise InputError("there is no such file; check the URL.") from None
        if getattr(cause, "errno", None) == errno.ENOSPC:
            raise
        if status in (401, 403):
            raise InputError(
                f"the server refused access (HTTP {status}); put your login in ~/.netrc or "
                "--storage-option, or download the file yourself."
            ) from None
        # A library's own words may quote the storage options.
        words = "" if options else " ".join(map(shown, str(cause).split()))[:200].rstrip(".")
        detail = f"HTTP {status}" if status else words or type(cause).__name__
        suspects = "the URL and --storage-option" if options else "the URL"
        raise InputError(
            f"it cannot be fetched ({detail}); check {suspects}, or try again."
        ) from None
