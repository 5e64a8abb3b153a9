"""Units as headers spell them. They are compared, and never converted."""

import re

from dpjax.system.columns import tidy, without_unit

_SYMBOL = (
    r"(?:[pnumµμcdhkMG]?(?:m|g|s|A|K|mol|Hz|N|Nm|Pa|bar|J|W|Wh|Ah|V|VA|Ω|Ohm|F|H|T|l|L|t|rad)|"
    r"°\s?[CF]?|deg[CF]?|C|%|‰|ppm|ppb|rpm|U|min|h|d|psi|atm|dB|ft|in|lb|lbf|mph|hp|MWH|1|-|–|a\.u\.|units?)\^?-?\d?"
)
_SYMBOLS = re.compile(rf"{_SYMBOL}(?:\s?[/·*.]\s?{_SYMBOL})*")
# Any sign beyond ASCII but micro, since code pages differ in it. And what people type in its place.
_DEGREE = r"( ?[^\x00-\x7fμ]+|o|['^*]|deg(rees?)?|grad)[ _.]?"
_SPELLINGS = {
    "degC": rf"{_DEGREE}c(elsius)?|c|celsius",
    "degF": rf"{_DEGREE}f(ahrenheit)?|fahrenheit",
    "K": r"((°|deg) ?)?k|kelvin",
    "deg": r"°|deg(rees?)?|grad",
    "rad": r"rad(ians?)?",
    "%": r"%|percent|pct|prozent",
    "rpm": r"rpm|(1|u|r|rev)/min|min\^?-1",
    "km/h": r"km/h|kph|kmh",
    "s": r"sec(onds?)?",
    "h": r"hrs?|hours?",
    "Hz": r"1/s|s\^?-1|hertz",
    "MPa": r"n/mm\^?2",
    "hPa": r"mbar|hpa",
    "Ohm": r"ω|ohms?",
    "V": r"v|volts?",
    "A": r"amps?|amperes?",
    "W": r"w|watts?",
    "kW": r"kw",
    "kg": r"kgs?",
    "bar": r"bar",
    "psi": r"psi",
    "Nm": r"n[ ·*.-]m",
    "m": r"met(er|re)s?",
}
# A circuit simulator's voltage at a node, or current through a part, unless the brackets hold volts or amperes.
_PROBE = re.compile(r"[Vv]\((?![pnuµμmkM]?V\))\w+\)|[Ii][bcdegsx]?\((?![pnuµμmkM]?A\))\w+\)")
_BLANK = ("", "-", "–", "1", "a.u.", "unit", "units")
FRACTION = "fractions, shown as percent"


def looks_like_unit(text: str) -> bool:
    plain = text.encode("ascii", errors="ignore").decode()  # a sign such as ° may be anything in another code page
    is_symbol = _SYMBOLS.fullmatch(text) or _SYMBOLS.fullmatch(plain)
    return bool(re.fullmatch(r"\[.*\]|\(.*\)", text) or is_symbol or canonical(text))


def in_header(header: str) -> str:
    return tidy(header)[len(without_unit(header)) :].strip()


def canonical(text: str) -> str | None:
    """One spelling per unit, or None for what is no unit, such as "(measured)"."""
    text = tidy(text).strip("[]() ")
    if text == FRACTION:
        return text
    if text in _BLANK or len(text) > 30:
        return None
    for unit, spellings in _SPELLINGS.items():
        if re.fullmatch(spellings, text.casefold()):
            return unit
    return re.sub(r"[\s·*.^]", "", text).replace("μ", "u").replace("L", "l") if _SYMBOLS.fullmatch(text) else None


def disagree(first: str, second: str) -> bool:
    """Letter case counts only where it tells milli from mega."""
    a, b = canonical(first), canonical(second)
    return a is not None and b is not None and (a.casefold() != b.casefold() or {a[0], b[0]} == {"m", "M"})


def signal_name(header: str) -> str:
    """A header without its unit. The brackets of der(x), V(in) and v[1] are part of the name."""
    header, stem, rest = tidy(header), without_unit(header), in_header(header)
    attached = not header[len(stem) :].startswith(" ")
    if _PROBE.fullmatch(header):
        return header
    if not stem or attached and (canonical(rest) is None or stem == "der" or rest.startswith("(") and len(rest) == 3):
        return header
    return stem
