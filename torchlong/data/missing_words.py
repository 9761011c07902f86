"""The words that mean missing, and those that only may. All are in lower case."""

import re

MISSING = {
    *("", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "-nan", "#null!", "\\n"),
    *(".", "..", "?"),
}
"""In any column."""

NO_NUMBER = {
    *("na", "nat", "null", "missing", "unknown", "not available"),
    *("-", "--", "---", "–", "—", "\N{MINUS SIGN}"),
}
"""Missing among numbers. Among words each may be a level, as NA is for North America."""

MAYBE_ZERO = {"none", "nil", "nd", "n.d."}
"""Even among numbers these may be values: a count of zero, or "not detected"."""

UNCLEAR = NO_NUMBER | MAYBE_ZERO

UNANSWERED = re.compile(
    r"(?i)(missing|refus(ed|al)|unknown|(do not|don.?t) know|no (answer|data)|n/?a"
    r"|not (applicable|available|done|asked|answered|assessed|administered|collected|known"
    r"|measured|recorded|tested)|inapplicable|skipped|prefer not)"
    r"( (values?|data|answer|(to|by|at|due|because|in|for) .*))?(\s*(or |[-/,;:(]).*|\.)?"
)
"""The labels that statistics packages' files give to codes for missing."""
