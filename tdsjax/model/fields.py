"""The names under which other tools keep what would change the meaning of a linear model."""

import re

_SAMPLE_TIME = re.compile(
    r"dt|deltat|ts|tsamp?(le|ling)?|fs|sampl(e|ing)(time|period|interval|rate|freq(uency)?)"
    r"|timestep|(is)?discrete(time)?"
)
_DELAY = re.compile(r".*(delay|deadtime).*|(in(put)?|out(put)?|io|time|transport)?lags?")
_ABOUT_DELAYS = re.compile(r"max|min|margin|crit|range|grid|name|unit|^n(um)?delays")
_PORT_DELAY = re.compile(r"(in(put)?|out(put)?|io)(delay|lag)s?(matrix)?")


def is_sample_time(name: str) -> bool:
    return bool(_SAMPLE_TIME.fullmatch(_plain(name)))


def is_delay(name: str) -> bool:
    return bool(_DELAY.fullmatch(_plain(name))) and not _ABOUT_DELAYS.search(_plain(name))


def is_port_delay(name: str) -> bool:
    return bool(_PORT_DELAY.fullmatch(_plain(name)))


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())
