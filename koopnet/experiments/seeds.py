"""Independent random streams, so that changing one part of a config leaves the others' numbers alone."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager

import torch


def derive(seed: int, purpose: str) -> int:
    """A seed for one purpose."""
    return int.from_bytes(hashlib.sha256(f"{seed} {purpose}".encode()).digest()[:4], "little")


@contextmanager
def seeded(seed: int, purpose: str) -> Iterator[None]:
    """Seed torch's generator for a block, and put it back afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(derive(seed, purpose))
        yield
