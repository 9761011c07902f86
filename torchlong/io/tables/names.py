"""The usual names of columns, in order of preference."""

import re
import unicodedata
from functools import lru_cache

SUBJECT = (
    *("subject", "subjectid", "participantid", "participant", "patientid", "patient"),
    *("usubjid", "subjid", "subj", "subid", "sub", "ptid", "rid", "eid", "id"),
    *("individual", "person", "animal"),
)
AGE = ("age", "ageyears", "ageinyears", "ageatvisit", "visitage", "ageatscan", "scanage")
TIME = (*AGE, "time", "years", "year", "months", "month", "weeks", "week", "days", "day")
DATE = ("date", "visitdate", "dateofvisit", "examdate", "scandate", "acqdate", "acqtime")
BIRTH = ("birthdate", "dateofbirth", "dob", "birth", "birthday", "born")
BASELINE = ("baselinedate", "dateofbaseline", "examdatebl", "startdate", "baseline")
MESH = ("mesh", "meshes")

# Codes, which are numbers at times and may even change, but measure nothing.
CODES = (
    *("sex", "gender", "male", "female", "race", "ethnicity", "education", "apoe", "apoe4"),
    *("site", "siteid", "sitecode", "centre", "center", "hospital", "clinic", "country"),
    *("scanner", "fieldstrength", "batch", "rater", "study", "cohort", "hemisphere", "side"),
    *("group", "arm", "treatment", "diagnosis", "dx", "status", "eventbool", "eventtime"),
    *("visit", "visitid", "visitnumber", "visitno", "viscode", "session", "sessionid", "wave"),
    *("timepoint", "index", "row", "unnamed0", "imageid", "imageuid", ""),
)

# Words that say as much anywhere in a name, as in study_site or Years_bl.
CODE_WORDS = {
    *("sex", "gender", "ptgender", "site", "centre", "center", "scanner", "fldstreng"),
    *("dx", "diagnosis", "id", "code"),
}
TIME_WORDS = {"age", "year", "years", "month", "months", "week", "weeks", "day", "days", "date"}


def words(name: str) -> set[str]:
    """Without a unit in brackets. A capital may start a word, as in SiteName."""
    bare = re.split(r"[(\[]", name, maxsplit=1)[0]
    return {word.casefold() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", bare)}


@lru_cache(maxsize=4096)
def plain(name: str) -> str:
    """Without case, accents, spaces or punctuation."""
    return "".join(c for c in unicodedata.normalize("NFKD", name).casefold() if c.isalnum())


def stem(name: str) -> str:
    """Also without a unit in brackets, as in ``Age (years)``."""
    return plain(re.split(r"[(\[]", name, maxsplit=1)[0])
