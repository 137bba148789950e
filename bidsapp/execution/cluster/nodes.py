"""The scheduler and the workers that we start. Each listens on one address, for TLS with the call's credentials."""

import asyncio
import ipaddress
import json
import os
import shutil
import signal
import socket
import tempfile
from pathlib import Path
from typing import Any

import distributed
import psutil
from distributed.comm import get_address_host
from distributed.utils import get_ip

from bidsapp.errors import TemporaryError, UsageError
from bidsapp.execution.job_queue import log

#: How long a worker tries to reach its scheduler. A batch job that starts after its caller is gone ends then.
_CONNECT_S = 60


class Scheduler(distributed.Scheduler):
    def start_http_server(self, *_: Any, **__: Any) -> None:
        """Even without a dashboard, Dask would serve its state over plain HTTP to whoever asks."""


class Worker(distributed.Worker):
    def start_http_server(self, *_: Any, **__: Any) -> None:
        """As for the scheduler."""


def listening_address(host: str | None) -> str:
    """The IPv4 address of a network interface or a name; by default, of this machine's name.

    Left to itself, Dask listens on every interface and finds its address by aiming a socket at a public server.
    """
    name = host or socket.gethostname()
    remedy = "Give --scheduler-host the name, address or interface (such as ib0) by which nodes reach this machine."
    of_interface = [entry.address for entry in psutil.net_if_addrs().get(name, []) if entry.family == socket.AF_INET]
    try:
        address = of_interface[0] if of_interface else socket.gethostbyname(name)
        if ipaddress.ip_address(address).is_unspecified:
            raise UsageError(f"'{name}' is not one address", remedy)
        with socket.socket() as trial:
            trial.bind((address, 0))
    except (OSError, UnicodeError):
        raise UsageError(f"'{name}' is not a name, address or interface of this machine", remedy) from None
    if host is None and ipaddress.ip_address(address).is_loopback:
        log.warning("This machine's name stands for %s, which other nodes cannot reach. %s", address, remedy)
    return address


def write_ticket(path: Path, address: str, security: distributed.Security, n_threads: int) -> None:
    """All that a worker needs, in a file that only this user can read: job scripts and command lines are public."""
    ticket = {"address": address, "threads": n_threads, "tls": security.get_tls_config_for_role("worker")}
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        json.dump(ticket, file)


def serve(ticket_path: Path, name: str) -> None:
    """Be a worker until the scheduler closes or is lost."""
    try:
        ticket = json.loads(ticket_path.read_text())
    except OSError as error:
        raise TemporaryError(
            f"cannot be read ({error.strerror})",
            "The output folder must be visible under the same path on the nodes, and in the container.",
            ticket_path,
        ) from None
    security = distributed.Security(
        require_encryption=True,
        tls_ca_file=ticket["tls"]["ca_file"],
        tls_worker_cert=ticket["tls"]["cert"],
        tls_worker_key=ticket["tls"]["key"],
    )

    async def work(folder: str) -> None:
        def stop(number: int, _: object) -> None:
            # An exception in the midst of Dask's own closing leaves it hanging. The jobs' processes follow us.
            shutil.rmtree(folder, ignore_errors=True)
            os._exit(128 + number)

        signal.signal(signal.SIGTERM, stop)
        async with Worker(
            ticket["address"],
            name=name,
            nthreads=ticket["threads"],
            security=security,
            host=get_ip(get_address_host(ticket["address"])),  # the interface that faces our scheduler
            protocol="tls",
            dashboard=False,
            memory_limit=0,
            death_timeout=_CONNECT_S,
            local_directory=folder,
        ) as worker:
            await worker.finished()

    try:
        with tempfile.TemporaryDirectory(prefix="boldwash-") as folder:
            asyncio.run(work(folder))
    except (OSError, RuntimeError) as error:
        raise TemporaryError(
            f"the scheduler at {ticket['address']} could not be reached ({error})",
            "Give --scheduler-host an address or interface that the nodes can reach.",
        ) from None
