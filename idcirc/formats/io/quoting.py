"""How names are quoted in `.id` and YAML models, and split out of the keys of rows."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable

QUOTED = r""""[^"\\\n]*+(?:\\.[^"\\\n]*+)*"|'[^'\n]*+'"""

# These are compiled on first use, which most questions on a circuit file never make.
_ESCAPE = r'\\(["\\nt]|u[0-9a-fA-F]{4}|U(?:000[0-9a-fA-F]|0010)[0-9a-fA-F]{4})'
_ESCAPED = {'"': '"', "\\": "\\", "n": "\n", "t": "\t"}
_ESCAPES = {character: f"\\{letter}" for letter, character in _ESCAPED.items()}
_PIECE = rf"(\s*+(?:{QUOTED})\s*+(?=[,|]|\Z)|[^,|]*+)([,|]|\Z)"
_WORD = r"(?:[\w.<>+%/$-]|[^\s -~])+"
_IDENTIFIER = r"(?:[A-Za-z_]|[^\s -~])(?:[\w.]|[^\s -~])*"


def quote(text: str) -> str:
    """Put the text in double quotes, with escapes that mean the same in `.id` and YAML."""
    keep = text.isprintable() and unicodedata.is_normalized("NFC", text)
    return '"' + "".join(_escape(character, keep) for character in text) + '"'


def unquote(text: str) -> str:
    """The name that a word or a quoted text stands for."""
    if not text.startswith(('"', "'")) or not re.fullmatch(QUOTED, text):
        return text
    if text[0] == "'" or "\\" not in text:
        return text[1:-1]
    name = re.sub(_ESCAPE, lambda m: _ESCAPED.get(m[1]) or chr(int(m[1][1:], 16)), text[1:-1])
    return name.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def name_text(name: str) -> str:
    """A node or state as it is written: quoted only if need be."""
    bare = re.fullmatch(_WORD, name) and "->" not in name and survives_reading(name)
    return name if bare else quote(name)


def is_identifier(name: str) -> bool:
    """Whether the name needs no quotes in an expression."""
    return name != "rest" and bool(re.fullmatch(_IDENTIFIER, name)) and survives_reading(name)


def survives_reading(text: str) -> bool:
    """Whether decoding and the mending of typographic marks leave the text as it is."""
    from idcirc.formats.io.text import plain_marks  # a question on a circuit file needs no decoder

    return text.isprintable() and unicodedata.normalize("NFC", plain_marks(text)) == text


def split_key(key: str, separator: str) -> list[str]:
    """Split a key at the commas, or at the bars, that stand outside quotes."""
    if '"' not in key and "'" not in key:
        return key.split(separator)
    parts, start = [], 0
    for piece in re.finditer(_PIECE, key):
        if piece[2] == separator:
            parts.append(key[start : piece.start(2)])
            start = piece.end()
    return [*parts, key[start:]]


def split_states(text: str, is_state: Callable[[str], object] = lambda _: False) -> tuple[str, ...]:
    """Split a text such as `a|b` into states, unless it is itself the name of a state."""
    if is_state(text):
        return (text,)
    parts = (part.strip() for part in split_key(text, "|"))
    return tuple(part if is_state(part) else unquote(part) for part in parts)


def _escape(character: str, keep: bool) -> str:
    if character in _ESCAPES:
        return _ESCAPES[character]
    if keep or " " <= character <= "~":
        return character
    code = ord(character)
    return f"\\u{code:04x}" if code < 0x10000 else f"\\U{code:08x}"
