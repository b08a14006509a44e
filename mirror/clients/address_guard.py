"""A package chooses the URLs that we fetch. This keeps it from pointing us at our own network."""

import ipaddress
import re
import socket
from collections.abc import Iterable
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address

from aiohttp import ThreadedResolver
from aiohttp.abc import AbstractResolver, ResolveResult
from yarl import URL

from mirror.config.field_types import split_host
from mirror.model.errors import Code, PackageRejected

Address = IPv4Address | IPv6Address

_NAT64 = ipaddress.ip_network("64:ff9b::/96")
_NUMBER = re.compile(r"0x[0-9a-f]*|\d*")


def is_public(address: Address) -> bool:
    if isinstance(address, IPv6Address):
        inner = address.ipv4_mapped or address.sixtofour
        if inner or address in _NAT64:
            return is_public(inner or IPv4Address(address.packed[-4:]))
        if address.is_site_local or address.is_reserved:
            return False
    return address.is_global and not address.is_multicast


class Guard:
    def __init__(self, home: URL | None, allow_hosts: Iterable[str]) -> None:
        entries = list(allow_hosts)
        self._networks = [ipaddress.ip_network(entry, strict=False) for entry in entries if "/" in entry]
        self._hosts = {split_host(entry) for entry in entries if "/" not in entry}
        if home and home.raw_host:
            self._hosts |= {(home.raw_host.lower(), home.port), (home.raw_host.lower(), 443)}
        self._is_name = lru_cache(256)(self._check_host)

    def check_url(self, url: URL) -> bool:
        """Check what can be told without a look-up. Return whether the host is a name, which still needs one."""
        return self._is_name((url.raw_host or "").lower(), url.port or 0)

    def _check_host(self, host: str, port: int) -> bool:
        try:
            ipaddress.ip_address(host)
        except ValueError:
            if ":" in host or all(map(_NUMBER.fullmatch, host.split("."))):  # such as 2130706433 or 0x7f.1
                raise PackageRejected(
                    Code.FORBIDDEN_LOCATION, f"{host} is an address in a form that is not allowed"
                ) from None
            return True
        if not self.allows(host, port, host):
            raise self.refusal(host, port, host)
        return False

    def allows(self, host: str, port: int, resolved: str) -> bool:
        address = ipaddress.ip_address(resolved)
        named = {(name, number) for name in (host.lower(), str(address)) for number in (port, None)}
        return is_public(address) or bool(named & self._hosts) or any(address in net for net in self._networks)

    @staticmethod
    def refusal(host: str, port: int, resolved: str) -> PackageRejected:
        where = host if host == resolved else f"{host} ({resolved})"
        entry = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        return PackageRejected(
            Code.FORBIDDEN_LOCATION, f'{where} is a private address; add "{entry}" to allow_hosts to use it'
        )


class GuardedResolver(AbstractResolver):
    """The connection goes to the very addresses that were checked, so DNS cannot change its answer in between."""

    def __init__(self, guard: Guard) -> None:
        self._guard = guard
        self._resolver = ThreadedResolver()

    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_INET
    ) -> list[ResolveResult]:
        found = await self._resolver.resolve(host, port, family)
        allowed = [result for result in found if self._guard.allows(host, port, result["host"])]
        if found and not allowed:
            raise self._guard.refusal(host, port, found[0]["host"])
        return allowed

    async def check_all(self, host: str, port: int) -> None:
        """Refuse the name if any of its addresses is forbidden, since a proxy may choose that one."""
        for result in await self._resolver.resolve(host, port, socket.AF_UNSPEC):
            if not self._guard.allows(host, port, result["host"]):
                raise self._guard.refusal(host, port, result["host"])

    async def close(self) -> None:
        await self._resolver.close()
