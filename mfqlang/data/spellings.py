"""The ways to write a date or a time. Each is matched against a cell's shape: its text with every digit made 0."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import NamedTuple

ZEROED = str.maketrans("123456789", "0" * 9)
# Hours ahead of UTC. They are needed only where a column changes its zone, as in spring and autumn.
ZONES = {
    **dict.fromkeys(("", "Z", "UT", "UTC", "GMT", "WET"), 0),
    **dict.fromkeys(("BST", "WEST", "CET", "MEZ"), 1),
    **{"CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
    **{"EDT": -4, "EST": -5, "CDT": -5, "CST": -6, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8},
}
# English, German, French, Spanish, Italian, Dutch and Portuguese. Three letters or more name a month, if only one.
_MONTHS = (
    "january januar jänner janvier enero gennaio januari janeiro",
    "february februar février fevrier febrero febbraio februari fevereiro",
    "march märz mrz mars marzo maart mrt março",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre decembre diciembre dicembre dezembro",
)
_LONGEST = 80
# What every spelling has. Compiling the patterns takes longer than reading a small file.
_DATELIKE = re.compile(r"0\D.*0|0000|0\s*[ap]\.?m", re.IGNORECASE)

_WEEKDAY = r"(?:(?:mo|tu|we|th|fr|sa|su|di|mi|do|so)[a-z]*\.?,?\s+)?"
_NAME, _GAP, _TH = r"[^\W\d_]{3,10}", r"(?:\.?,?\s+(?:de\s+|of\s+)?|\.?[-/]|\.|)", r"(?:st|nd|rd|th|er)?"
# Each pattern of a date, with the orders that its fields a, b and c can have.
_DATES = (
    (r"(?P<a>0000)(?P<mark>[-/.]|\. )(?P<b>00?)(?P=mark)(?P<c>00?)\.?", "ymd"),
    (r"(?P<a>0000):(?P<b>00):(?P<c>00)(?= )", "ymd"),
    (r"(?P<a>0000)[年년] ?(?P<b>00?)[月월] ?(?P<c>00?)[日일]", "ymd"),
    (r"(?P<a>0000)(?P<b>00)(?P<c>00)(?=[T:_]|[- ]00:?00)", "ymd"),
    (r"(?P<a>00?)(?P<mark>[-/.]|\. )(?P<b>00?)(?P=mark)(?P<c>0000)\.?", "dmy mdy"),
    (r"(?P<a>00?)(?P<mark>[-/.])(?P<b>00?)(?P=mark)(?P<c>00)", "dmy mdy ymd"),
    (rf"(?P<a>00?){_TH}{_GAP}(?P<b>{_NAME}){_GAP}(?P<c>0000)", "dmy"),
    (rf"(?P<a>00?){_GAP}(?P<b>{_NAME}){_GAP}(?P<c>00)(?!:)", "dmy ymd"),
    (rf"(?P<a>{_NAME}){_GAP}(?P<b>00?){_TH}(?:,\s*|[-/ ])(?P<c>0000|00(?!:))", "mdy"),
    (rf"(?P<a>0000){_GAP}(?P<b>{_NAME}){_GAP}(?P<c>00?)", "ymd"),
    (r"(?P<a>0000)[-/M](?P<b>00)$", "ym"),
    (r"(?P<a>00?)[-/](?P<b>0000)$", "my"),
    (rf"(?P<a>{_NAME}){_GAP}(?P<b>0000)$", "my"),
    (rf"(?P<a>{_NAME})\.?\s+(?P<b>00?)(?=\s+00?:)", "md"),
    (rf"(?P<a>00?){_GAP}(?P<b>{_NAME})\.?(?=\s+00?:)", "dm"),
)
_FRACTION = r"(?:[.,](?P<nano>0+))?"
_HALF = r"(?:\s*(?P<half>[ap])\.?\s?m\b\.?)?"
_ZONE = (
    r"(?:\s*(?P<zone>(?-i:[A-Z]{2,5}|[A-Z][a-z]+/[A-Za-z_/]+)|Z))??"
    r"(?:\s*(?P<sign>[-+−])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?(?:\s+(?-i:[A-Z]{2,5}))?)?"
    r"(?:\s*\([^()]+\)|\[[^][]+\])?(?: Uhr)?"
)
_AFTER_DATE = (
    r"(?:(?:[T_:-]|,?\s+(?:at\s+|-\s+|@\s+)?|(?<=[日일]))(?P<hour>00?)(?=[:.h0-]|\s*[ap]\.?m|$|Z)"
    rf"(?:(?P<colon>[:.h-]?)(?P<minute>00)(?:(?P=colon)(?P<second>00)(?:(?:[.,]|:(?=000))(?P<nano>0+))?)?)?{_HALF}{_ZONE}|Z)?"
)
_BEFORE_DATE = rf"(?P<hour>00?):(?P<minute>00)(?::(?P<second>00){_FRACTION})?{_HALF}{_ZONE},?\s+"
_TIMES = (
    rf"(?:T|(?P<days>0{{1,5}}) days?,? )?(?P<hour>0{{1,6}}):(?P<minute>00)(?::(?P<second>00){_FRACTION})?{_HALF}{_ZONE}",
    r"(?P<minute>00?):(?P<second>00)[.,](?P<nano>0+)",
    r"(?P<hour>00?)\s*(?P<half>[ap])\.?m\.?",
)
# As C's `ctime` and the `date` command write it, with the year last.
_CTIME = (
    rf"{_WEEKDAY}(?P<a>{_NAME})\s+(?P<b>00?)\s+(?P<hour>00?):(?P<minute>00):(?P<second>00){_FRACTION}"
    rf"{_HALF}{_ZONE}\s+(?P<c>0000)"
)
_PATTERNS = (
    *((_WEEKDAY + date + _AFTER_DATE, orders) for date, orders in _DATES),
    *((_BEFORE_DATE + _WEEKDAY + date, orders) for date, orders in _DATES),
    (_CTIME, "mdy"),
    *((time, "") for time in _TIMES),
)


class Spelling(NamedTuple):
    """Where the digits of each field stand, and what the letters say."""

    spans: dict[str, tuple[int, int]]
    fixed: dict[str, int]  # a month that is named
    orders: list[str]  # none for a time alone
    half: str  # "a" or "p" on a clock of twelve hours
    zone: str
    sign: int  # of the offset from UTC, if there is one

    @property
    def order(self) -> str:
        return self.orders[0] if self.orders else ""


@lru_cache(maxsize=4096)
def spelling_of(shape: str) -> Spelling | None:
    if len(shape) > _LONGEST or "0" not in shape or re.fullmatch(r"[-+]?0*[.,]?0*([eE][-+]?0+)?", shape):
        return None
    if not _DATELIKE.search(shape):
        return None
    for pattern, orders in _PATTERNS:
        if not (match := re.fullmatch(rf"['\[]?{pattern}['\]]?", shape, re.IGNORECASE)):
            continue
        found = {name: text for name, text in match.groupdict().items() if text}
        fixed = {name: _month(found[name]) for name in "ab" if found.get(name, "").isalpha()}
        if all(fixed.values()):
            spans = {name: match.span(name) for name, text in found.items() if text.isdigit()}
            sign = {"": 0, "+": 1}.get(found.get("sign", ""), -1)
            half, zone = found.get("half", "").lower(), found.get("zone", "").upper()
            return Spelling(spans, fixed, orders.split(), half, zone, sign)
    return None


def _month(name: str) -> int:
    """From 1, or 0 if it names none."""
    fits = [k for k, names in enumerate(_MONTHS, 1) if any(n.startswith(name.lower()) for n in names.split())]
    return fits[0] if len(fits) == 1 else 0
