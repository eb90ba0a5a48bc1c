"""The values that flags take: sizes, numbers, and NAME=VALUE pairs."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection
from math import isfinite

import click

_SIZE = r"(?i)\s*([0-9]*\.?[0-9]+(?:e[0-9]{1,2})?)\s*([kmgt]?)(?:i?b)?\s*"


def size(text: str) -> int:
    """Parse a size such as 8G or 500MB into bytes."""
    found = re.fullmatch(_SIZE, text)
    count = int(float(found[1]) * 1024 ** " kmgt".index(found[2].lower() or " ")) if found else 0
    if not count:
        raise click.BadParameter(f"{text!r} is not a size such as 500M or 8G")
    return count


def positive(text: str) -> float:
    value = number(text, None)
    if value <= 0:
        raise click.BadParameter(f"{text!r} is not above 0")
    return value


def not_negative(text: str) -> float:
    value = number(text, None)
    if value < 0:
        raise click.BadParameter(f"{text!r} is below 0")
    return value


def number(text: str, flag: str | None) -> float:
    """Parse a number written as in a model: 0.25, 1/4 or 25%."""
    top, slash, bottom = str(text).strip().replace("−", "-").partition("/")
    try:
        value = float(top.removesuffix("%")) / (100 if top.endswith("%") else 1)
        value /= float(bottom) if slash else 1
    except (ValueError, ZeroDivisionError):
        value = float("nan")
    if not isfinite(value):
        comma = "; write decimals with a point" * ("," in top)
        raise click.BadParameter(f"{text!r} is not a finite number{comma}", param_hint=flag)
    return value


def name(text: str, known: Collection[str]) -> str:
    """Normalise a name to match the model, since a terminal may send accents decomposed."""
    return text if text in known else unicodedata.normalize("NFC", text.strip())


def names(text: str, known: Collection[str]) -> list[str]:
    """Split a comma-separated list of names, unless the whole text is a known name."""
    return [text] if text in known else [name(part, known) for part in text.split(",") if part]


def pair(text: str, known: Collection[str], flag: str) -> tuple[str, str]:
    """Split NAME=VALUE, where either part may contain a '=' of its own."""
    cuts = [at for at, mark in enumerate(text) if mark == "="]
    if not cuts:
        raise click.BadParameter(f"{text!r} is not of the form NAME=VALUE", param_hint=flag)
    at = next((at for at in cuts if name(text[:at], known) in known), cuts[0])
    return name(text[:at], known), text[at + 1 :]
