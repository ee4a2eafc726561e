"""A worker process of a distributed run. Its arguments are a job file and a rank."""

import importlib.util
import json
import os
import shutil
import sys
import threading
import warnings
from importlib import import_module
from pathlib import Path

import torch

from koopnet.experiments.config import load_config
from koopnet.experiments.processes import READY, joined
from koopnet.experiments.runner import check, follow


def _import(name: str, file: str) -> None:
    """Import a module by name if that finds it, and else from its file, as a plugin is."""
    try:
        import_module(name)
    except ModuleNotFoundError:
        spec = importlib.util.spec_from_file_location(name, file)
        if spec is None or spec.loader is None:
            raise
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)


def _exit_with_parent(scratch: Path) -> None:
    """The parent never writes to our input, which ends only if a signal kills it before it can clean up."""
    os.read(0, 1)
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(1)


def main(job_file: Path, rank: int) -> None:
    threading.Thread(target=_exit_with_parent, args=[job_file.parent], daemon=True).start()
    job = json.loads(job_file.read_text())
    warnings.simplefilter("ignore")  # the first process gives the same warnings
    torch.set_num_threads(job["threads"])
    for name, file in job["modules"].items():
        _import(name, file)
    config = load_config(job["config"])
    check(config)
    print(f"\n{READY}", flush=True)
    os.dup2(2, 1)  # nobody reads the pipe from here on, and a full one would block
    with joined(config.distributed, job["config"], rank, job_file.parent):
        follow(config, job_file.parent / f"process-{rank}")


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
