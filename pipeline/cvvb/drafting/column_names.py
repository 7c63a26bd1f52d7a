"""What experiment software and modelling toolboxes call their columns and levels.

Names are compared in lower case, without spaces or punctuation. Earlier ones are preferred.
"""

import re
from collections.abc import Iterable, Sequence

SUBJECT = [
    *("subject", "subjects", "subjidx", "participant", "participantid", "subjectid", "subjectnr"),
    *("subj", "subjid", "sub", "subid", "ppt", "pp", "pid", "sid", "prolificpid", "workerid"),
    *("vp", "id", "runid", "(subj|particip).*(id|nr|no|num|number|code)", "observer", "monkey"),
]
RT = [
    *("rt", "responsetime", "reactiontime", "latency", "resptime"),
    "(rt|responsetime|reactiontime|latency)(s|secs?|seconds|ms|msecs?|milliseconds)",
]
RESPONSE = ["response", "resp", "r", "choice", "keys?", "keypress", "answer", "button"]
ACCURACY = ["correct", "acc", "accuracy", "corr", "iscorrect", "score", "error", "iserror"]
ANSWER = [
    *("correctresponse", "corrans", "cresp", "correct(answer|ans|key|resp|choice|side)"),
    *("s", "stim", "stimulus", "stimcat", "target", "expected", "correct"),
]
HEADER_NAMES = frozenset(name for name in [*SUBJECT, *RT, *RESPONSE, *ACCURACY] if name.isalpha())

CONDITION = ["e", "condition", "cond", "instructions?", "emphasis", "sat", "difficulty"]
GROUP = ["group", "condition", "cond", "agegroup", "diagnosis"]
BOOKKEEPING = [
    *("(trials?|blocks?|sessions?|runs?|rep|repetition|list|order)(n|nr|no|num|number|id|index)?",),
    *(".*this(n|repn|trialn|index|row)", ".*(date|time|version|started|stopped|cycle|sample).*"),
    *("file|framerate|expname|trialtype|internalnodeid|running|l[rm]|winner|feedback|x|index",),
]

# The first of each pair means correct.
OUTCOME_WORDS = [
    *(("correct", other) for other in ("error", "incorrect", "wrong", "err")),
    *(("corr", "err"), ("cor", "err"), ("right", "wrong"), ("hit", "miss")),
]
OUTCOME_CODES = [
    *(("1", "0"), ("1", "-1"), ("true", "false"), ("t", "f"), ("yes", "no"), ("upper", "lower")),
]
NO_RESPONSE = re.compile(r"time[ _-]?out|too[ _-]?(slow|late)|no[ _-]?resp(onse)?|omi(ssion|tted)")
PRACTICE = re.compile(r"(is[ _.]?)?(prac(tice)?|warm[ _-]?up)([ _.-]?(proc|list|trials?|block))?")


def named(names: Iterable[str], patterns: Sequence[str]) -> list[str]:
    """The names that match a pattern, best first."""
    plain = {name: re.sub(r"[\W_]", "", name.casefold()) for name in names}
    found = (name for pattern in patterns for name in plain if re.fullmatch(pattern, plain[name]))
    return list(dict.fromkeys(found))


def component(name: str) -> tuple[str, str]:
    """PsychoPy's `key_resp.rt` and E-Prime's `Probe.RT` as a component and its attribute."""
    found = re.fullmatch(r"(.+)[._ ]([^._ ]+)", name)
    return (found[1], found[2]) if found else ("", name)
