"""What headings mean."""

import re
from collections.abc import Sequence

UNITS = frozenset(
    [
        "h",
        "hr",
        "hrs",
        "hour",
        "hours",
        "min",
        "mins",
        "minutes",
        "s",
        "sec",
        "seconds",
        "day",
        "days",
        "weeks",
        "months",
        "years",
        "cycles",
        "km",
        "miles",
    ]
)
_ONE_FAILS = "status,event,failed,failure,failures,fail,observed,event observed,is failed,dead,death,delta"
_ONE_RUNS = "censored,is censored,right censored,suspended,is suspended,suspension,survived"
_HEADINGS = {
    "time": "time,times,life,lifetime,age,duration,ttf,time to failure,failure time,failure times,survival time,"
    "hours,minutes,days,months,years,cycles,miles,mileage,km,cycles to failure,hours to failure",
    "status": f"{_ONE_FAILS},{_ONE_RUNS},censor,cens,censoring,state,f s,outcome",
    "count": "count,counts,quantity,qty,freq,frequency,number of units,number in state,frequencies,no of units,"
    "quantities,qty failed,quantity failed,number failed,no failed,unit count,num units",
    "lower": "lower,left,xl,from,lower bound,lower limit,lower time,time lower,last inspected",
    "upper": "upper,right,xr,to,upper bound,upper limit,upper time,time upper",
    "removals": "removals,removed,removal,withdrawn,withdrawals",
    "entry": "entry,entry time,entry age,tl,truncation,left truncation",
}
_FALLBACKS = {
    "time": "t,x,event time,time to f or s,time to f s,time failed,state end time,end time,exit,exit time,exit age",
    "status": "c,censor code,censoring code,f or s,state f s,state f or s,condition f s,condition f or s",
    "count": "n,number of events,number in group",
    "removals": "r",
}
FOUND = tuple(_HEADINGS)
"""The roles that a heading can give."""
STRONG, WEAK = ({h: role for role, text in table.items() for h in text.split(",")} for table in (_HEADINGS, _FALLBACKS))
"""A weak one is used only where no clearer heading has the role."""
STARTS = (
    "start",
    "start time",
    "start age",
    "tstart",
    "t start",
    "begin",
    "interval start",
    "time1",
    "last inspection",
)
STOPS = ("stop", "stop time", "stop age", "tstop", "t stop", "exit", "exit time", "exit age")
ENDS = ("end", "end time", "end age", "interval end", "state end time", "time2")
FAILURE_LISTS = (
    "failures",
    "failure",
    "failed",
    "failure time",
    "failure times",
    "time to failure",
    "times to failure",
    "f",
)
SUSPENSION_LISTS = (
    *("suspensions", "suspension", "suspended", "suspension time", "suspension times", "s", "survivors", "running"),
    *("censored", "right censored", "censored time", "censored times", "right censored times", "runouts"),
)


_OTHERS = (
    *("suspensions", "installed", "install date", "in service", "date in service", "start date", "shipped"),
    *("removed on", "removal date", "date removed", "failure date", "date failed", "end date", "out of service"),
)


def _words(text: str) -> re.Pattern[str]:
    return re.compile(rf"\b({text.replace(' ', '|')})\b")


SAYS_TIME = _words(
    r"\w*times? life\w* lives age duration ttf tbf hours? hrs? h minutes? mins? seconds? days weeks months years"
    r" \w*cycles? km miles? mileage kilomet\w+ distance length revolutions operations strength \w*zeit \w*dauer"
    r" \w*stunden temps dur[ée]e heures tiempo horas tempo ore"
)
SAYS_SERIAL = _words(r"serial\w* id ids stamp timestamp date datetime")
SAYS_NAME = _words(
    r"serial\w* sn s\sn id ids uid no nr num number index idx row key code vin tag part lot batch order asset ref"
    r" \w*nummer zip year date dates installed install shipped manufactured price cost unnamed timestamp datetime"
)
SAYS_STRESS = _words(r"temp temperature celsius kelvin deg\w* volts? voltage kv stress load humidity rh pressure level")
SAYS_THING = _words(
    r"system unit item device specimen sample pump motor vehicle equipment machine component engine module board"
)
SAYS_SIDE = _words(r"side position location wheel wing engine hand eye")
SAYS_PERIOD = _words(r"period interval month week day quarter year")
SAYS_CAUSE = _words(r"causes? modes? mechanism reason")
SAYS_STATUS = _words(r"results? \w*status censor\w* outcome state")
SAYS_IN = _words(
    r"install\w* start\w* in commission\w* ship\w* sold sales? deliver\w* begin from born birth purchas\w*"
    r" deploy\w* fitted"
)
SAYS_OUT = _words(
    r"remov\w* fail\w* end\w* stop\w* return\w* out replac\w* retire\w* to died death scrap\w* repair\w* claim\w*"
)
SAYS_TRUNCATION = _words(r"trunc\w* cutoff cut\soff")
SAYS_ON_TEST = _words(r"sample\ssize on\stest tested inspected devices")
SAYS_RUNNING = _words(r"susp\w* censored surviv\w* unfailed withdrawn removed")
SAYS_FAILED = _words(r"fail\w* cracked defective broken dead")
SAYS_TOTAL = _words(r"cum cumul\w* accumulated")
SAYS_AT_RISK = _words(r"risk")
SAYS_LOT = _words(r"lots? batch\w* heat wafer")
SAYS_GAP = _words(r"between since tbf gaps? interarrival")
SAYS_REMARK = _words(r"notes? comments? remarks? description")
SAYS_COUNT = _words(r"count\w* number qty quantit\w* freq\w* units")
SAYS_RETURN = _words(r"return\w* claim\w*")
SAYS_SHIPPED = _words(r"ship\w* sold sales? quantity qty produc\w* units volume deliver\w* installed built")


_UNIT_NAMES = {"h": "hours", "hr": "hours", "hrs": "hours", "min": "minutes", "mins": "minutes", "sec": "seconds"}


def unit_of(heading: str) -> str | None:
    """The unit of time that a heading names, in the plural."""
    for word in reversed(words_of(heading).split()):
        if (word in UNITS and word != "s") or word.endswith("cycles"):
            return _UNIT_NAMES.get(word, word + ("s" if word in ("hour", "day") else ""))
    return None


def words_of(heading: object) -> str:
    """In lower case, with camel case split and only spaces between."""
    return " ".join(
        re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(heading).replace("#", " no ")).lower())
    )


def says(pattern: re.Pattern[str], heading: str) -> bool:
    return bool(pattern.search(words_of(heading)))


def plain(heading: str) -> str:
    """A heading without case, punctuation or unit."""
    words = re.findall(r"[^\W_]+", re.sub(r"\(.*\)|\[.*\]", " ", str(heading).lower()))
    if len(words) > 1 and words[-1] in UNITS and words[-2:] != ["f", "s"] and words[-3:] != ["f", "or", "s"]:
        words = words[:-2] if words[-2] == "in" else words[:-1]
    return " ".join(words)


def is_known(heading: str) -> bool:
    return any(plain(heading) in table for table in (STRONG, WEAK, STARTS, STOPS, ENDS, _OTHERS))


def is_surpyval(heading: str, headings: Sequence[str]) -> bool:
    return plain(heading) == "c" and not {"x", "xl"}.isdisjoint(map(plain, headings))


def one_means_failure(heading: str, headings: Sequence[str]) -> bool | None:
    """None where the heading does not settle it, or carries a legend of its own, such as "status (0 = failed)"."""
    if re.search("[0-9]", heading):
        return None
    if plain(heading) in _ONE_FAILS.split(","):
        return True
    return False if is_surpyval(heading, headings) or plain(heading) in _ONE_RUNS.split(",") else None
