"""One request to a service, bounded in time and in size."""

import os
import ssl
from email.utils import parsedate_to_datetime
from importlib.metadata import version

import aiohttp

from gateway.series.feeds.provider import FeedError, Reply, Request

LONGEST_S = 20.0
MOST_BYTES = 8 * 2**20


async def get(origin: str, request: Request, now: float) -> tuple[Reply, float]:
    """The reply, and how long its `Retry-After` asks us to wait."""
    headers = {"User-Agent": f"dergate/{version('dergate')}", **request.headers}
    timeout = aiohttp.ClientTimeout(total=LONGEST_S, connect=LONGEST_S / 2)
    url, body = origin + request.path, bytearray()
    # The library's own messages quote the URL, and so perhaps a token. None is passed on.
    try:
        async with aiohttp.ClientSession(timeout=timeout, trust_env=True) as session:
            # It would send a request again after a hang-up, which no quota would count.
            session._retry_connection = False
            # A redirect would take the token to another host.
            asking = session.get(url, params=request.query, headers=headers, allow_redirects=False)
            async with asking as response:
                async for chunk in response.content.iter_chunked(2**16):
                    body += chunk
                    if len(body) > MOST_BYTES:
                        raise FeedError(f"the reply is larger than {MOST_BYTES // 2**20} MiB")
    except aiohttp.ClientConnectorError as error:
        raise FeedError(f"cannot reach {origin}: {_why(error)}", was_reached=False) from None
    except aiohttp.ConnectionTimeoutError:
        raise FeedError(f"cannot reach {origin}: it is silent", was_reached=False) from None
    except TimeoutError:
        raise FeedError(f"no whole reply came within {LONGEST_S:g} s") from None
    except (aiohttp.ClientError, OSError, ValueError) as error:
        raise FeedError(f"the request broke off ({type(error).__name__})") from None
    return Reply(response.status, bytes(body)), _wait_s(response.headers.get("Retry-After"), now)


def _why(error: aiohttp.ClientConnectorError) -> str:
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        return "its certificate is not trusted, so check this machine's clock and authorities"
    if isinstance(error, aiohttp.ClientConnectorDNSError):
        return "its name is not found, so check the network"
    if isinstance(error.os_error, ssl.SSLError):
        return "it does not speak TLS"
    return os.strerror(error.errno).lower() if error.errno else "no connection"


def _wait_s(retry_after: str | None, now: float) -> float:
    try:
        text = (retry_after or "0").strip()
        return float(text) if text.isdigit() else parsedate_to_datetime(text).timestamp() - now
    except (ValueError, OverflowError):
        return 0.0
