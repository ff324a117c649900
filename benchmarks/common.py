import json
import statistics
from collections import defaultdict
from typing import NamedTuple

from signgate import Key

MASTER_KEY = "11" * 32
PATH = "/api/v1/payments"
KEYS = [Key(f"AKIAFULK{number:020}", f"{number:064}", f"acc_{number}") for number in range(16)]


class Result(NamedTuple):
    measure: str
    figures: str
    ratio: str
    target: str = ""
    met: bool = True


def payment(number: int) -> bytes:
    """A distinct JSON body of exactly 1 KiB."""
    body = json.dumps({"amount": number, "note": ""}).encode()
    return body[:-2] + b"x" * (1024 - len(body)) + b'"}'


def interleaved(measurements: dict, rounds: int) -> dict[str, list]:
    """Each measurement once per round, so that drift in the machine reaches all alike."""
    samples = defaultdict(list)
    for round_ in range(rounds):
        for name in list(measurements)[:: -1 if round_ % 2 else 1]:
            samples[name].append(measurements[name]())
    return samples


def medians(measurements: dict, rounds: int) -> dict[str, float]:
    return {
        name: statistics.median(all_) for name, all_ in interleaved(measurements, rounds).items()
    }
