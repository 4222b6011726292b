"""What the hosts of a `jax.distributed` job tell each other. They take the blocks in turn."""

import contextlib
import json
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

_ROUND_BYTES = 2**25
_MESSAGE_BYTES = 4096


@contextlib.contextmanager
def together() -> Iterator[None]:
    """Raise on every host if any host raises, where the others would wait for it for ever."""
    if jax.process_count() == 1:
        yield
        return
    try:
        yield
    except Exception as error:
        _exchange(f"{type(error).__name__}: {error}")
        raise
    for host, message in enumerate(_exchange("")):
        if message:
            raise ValueError(f"The sweep failed on host {host}. {message}")


def require_same(description: dict[str, Any]) -> None:
    descriptions = [json.loads(text) for text in _exchange(json.dumps(description))]
    for part in description:
        if any(other[part] != description[part] for other in descriptions):
            raise ValueError(
                f"The hosts differ in the sweep's {part}. Start the same script on each, with the "
                "same versions and the same number of cores and devices."
            )


def gather(results: Sequence[np.ndarray], block: int) -> None:
    """Fill in the other hosts' blocks, a bounded number of bytes at a time."""
    hosts, host = jax.process_count(), jax.process_index()
    for result in results:
        total = len(result)
        turns = max(1, _ROUND_BYTES // max(1, hosts * block * result[:1].nbytes))
        turns = min(turns, -(-total // (hosts * block)))
        for start in range(0, total, turns * hosts * block):
            numbers = start + np.arange(turns * hosts * block).reshape(turns, hosts, block)
            numbers = numbers.swapaxes(0, 1)
            everyone = _from_all(result[np.minimum(numbers[host], total - 1)])
            result[numbers[numbers < total]] = everyone[numbers < total]


def _exchange(text: str) -> list[str]:
    padded = text.encode()[:_MESSAGE_BYTES].ljust(_MESSAGE_BYTES, b"\0")
    rows = _from_all(np.frombuffer(padded, np.uint8))
    return [row.tobytes().rstrip(b"\0").decode(errors="ignore") for row in rows]


def _from_all(array: np.ndarray) -> np.ndarray:
    from jax.experimental import multihost_utils

    return np.asarray(multihost_utils.process_allgather(array))
