"""Running one experiment on several processes and machines.

Every process runs the whole experiment. They share the work of each fit and training, and only the first
keeps what it writes.
"""

import json
import os
import socket
import struct
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import Any, Self

import torch
import torch.distributed
from pydantic import Field, model_validator

from koopnet import _registry
from koopnet._distributed import distributed, team
from koopnet._settings import Settings
from koopnet.errors import ConfigError, TrainingError

READY = "koopnet worker ready"
_INTERFACE = "GLOO_SOCKET_IFNAME"
_SIOCGIFFLAGS, _IFF_LOOPBACK = 0x8913 if sys.platform == "linux" else 0xC0206911, 0x8


class DistributedSettings(Settings):
    """The processes that share each closed-form Koopman fit and each training.

    Attributes:
        processes: How many to run on each machine.
        machines: How many machines run this config. Give each its number, from 0, in NODE_RANK.
        address: HOST:PORT, at which machine 0 waits for the others.
        timeout: The seconds for which a process waits for the others.
    """

    processes: int = Field(default=1, ge=1, le=256)
    machines: int = Field(default=1, ge=1, le=4096)
    address: str | None = Field(default=None, pattern=r"^[\w.-]+:[0-9]{1,5}$")
    timeout: float = Field(default=1800.0, ge=1, le=1e6)

    @model_validator(mode="after")
    def _check_address(self) -> Self:
        if (self.machines > 1) != (self.address is not None):
            raise ValueError("several machines need an address, as HOST:PORT, and one machine takes none.")
        if self.address is not None and not 0 < int(self.address.rsplit(":")[1]) < 2**16:
            raise ValueError("the port of the address must be from 1 to 65535.")
        return self

    def first_rank(self) -> int:
        """The number, among all processes, of this machine's first."""
        number = os.environ.get("NODE_RANK", "") if self.machines > 1 else "0"
        if not number.isdecimal() or int(number) >= self.machines:
            raise ConfigError(
                f"With {self.machines} machines, set NODE_RANK to this one's number, from 0 to "
                f"{self.machines - 1}; it is {number or 'not set'}."
            )
        return int(number) * self.processes


@contextmanager
def launched(settings: DistributedSettings, config: dict[str, Any], scratch: Path) -> Iterator[None]:
    """Start this machine's other processes on a config, and join them. None outlives the block."""
    if settings.processes * settings.machines == 1:
        yield
        return
    if torch.distributed.is_initialized():
        raise ConfigError("This process is in a torch.distributed group already. Leave `distributed` out.")
    first, threads = settings.first_rank(), torch.get_num_threads()
    share, log = max(1, threads // settings.processes), scratch / "workers.log"
    job = {"config": config, "threads": share, "modules": _own_modules()}
    (scratch / "job.json").write_text(json.dumps(job))
    with ExitStack() as stack:
        ranks = range(first + 1, first + settings.processes)
        workers = [stack.enter_context(_worker(scratch / "job.json", rank, log)) for rank in ranks]
        if not all(worker.stdout and READY + "\n" in worker.stdout for worker in workers):
            raise TrainingError(
                f"Another process could not start.{_last_error(log)} Classes of your own must be in a file "
                "that it can import, such as a --plugin, and not in the script that is running."
            )
        torch.set_num_threads(share)
        stack.callback(torch.set_num_threads, threads)
        try:
            with joined(settings, config, first, scratch):
                yield
        except RuntimeError as failure:
            if not isinstance(failure, torch.distributed.DistError) and "gloo" not in str(failure).lower():
                raise
            for worker in workers:  # one that failed may still be saying why
                with suppress(subprocess.TimeoutExpired):
                    worker.wait(10 / len(workers))
            raise TrainingError(
                f"Another process stopped, or was silent for {settings.timeout:g} s.{_last_error(log)} "
                "Check each machine's output, distributed.address and distributed.timeout. Then go on with "
                "--resume."
            ) from failure


@contextmanager
def _worker(job: Path, rank: int, log: Path) -> Iterator[subprocess.Popen[str]]:
    command = [sys.executable, "-P", "-m", "koopnet.experiments._worker", str(job), str(rank)]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    with (
        log.open("ab") as errors,
        subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=errors, text=True, env=environment
        ) as process,
    ):
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def joined(settings: DistributedSettings, config: dict[str, Any], rank: int, scratch: Path) -> Iterator[None]:
    """Be process `rank` of the group, until every process has come to the end of the block."""
    size, timeout = settings.processes * settings.machines, timedelta(seconds=settings.timeout)
    backend = "gloo"
    if torch.cuda.is_available():
        backend = "cpu:gloo,cuda:nccl"
        torch.cuda.set_device(rank % settings.processes % torch.cuda.device_count())
    with ExitStack() as stack:
        store: torch.distributed.Store
        if settings.address is None:
            store = torch.distributed.FileStore(str(scratch / "store"), size)
            if _INTERFACE not in os.environ and (loopback := loopback_interface()):
                os.environ[_INTERFACE] = loopback  # one machine needs to listen on no other
                stack.callback(os.environ.pop, _INTERFACE)
        else:
            host, port = settings.address.split(":")
            listening = _listen(host, int(port)) if rank == 0 else None
            store = torch.distributed.TCPStore(
                host, int(port), size, rank == 0, timeout, master_listen_fd=listening
            )
        torch.distributed.init_process_group(
            backend, timeout=timeout, world_size=size, rank=rank, store=store
        )
    try:
        with distributed():
            if any(other != config for other in team().gather(config)):
                raise ConfigError("The machines were given different configs. Run the same command on each.")
            yield
            team().gather(None)
    finally:
        torch.distributed.destroy_process_group()


def loopback_interface() -> str | None:
    """The name of the network interface that is flagged as loopback, if the system tells."""
    with suppress(ImportError, OSError), socket.socket(type=socket.SOCK_DGRAM) as probe:
        from fcntl import ioctl

        for _, name in socket.if_nameindex():
            answer = ioctl(probe, _SIOCGIFFLAGS, struct.pack("16s24x", os.fsencode(name)))
            if struct.unpack_from("16xH", answer)[0] & _IFF_LOOPBACK:
                return name
    return None


def _listen(host: str, port: int) -> int:
    """A socket on that address alone, where torch's own would listen on every interface."""
    try:
        return socket.create_server((host, port)).detach()
    except OSError as failure:
        raise ConfigError(
            f"Cannot listen at {host}:{port}: {failure.strerror}. distributed.address must be one of "
            "machine 0's own, with a free port."
        ) from None


def _own_modules() -> dict[str, str]:
    """The files of the modules in which a user registered classes, by name."""
    names = (cls.__module__ for cls in _registry._classes.values())
    own = (name for name in names if name.partition(".")[0] not in ("koopnet", "__main__"))
    return {name: file for name in own if (file := getattr(sys.modules.get(name), "__file__", None))}


def _last_error(log: Path) -> str:
    lines = log.read_text(errors="replace").strip().splitlines()
    return f' Its last output: "{lines[-1]:.400}".' if lines else ""
