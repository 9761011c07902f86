"""The usual names of columns, in order of preference."""

import re
import unicodedata
from functools import lru_cache

SUBJECT = (
    *("subject", "subjectid", "participantid", "participant", "patientid", "patient"),
    *("usubjid", "subjid", "subj", "subid", "sub", "ptid", "rid", "eid", "fsidbase", "id"),
    *("individual", "person", "animal", "recordid"),
)
AGE = ("age", "ageyears", "ageinyears", "ageatvisit", "visitage", "ageatscan", "scanage")
STUDY_DAY = ("ady", "studyday")
TIME = (
    *(*AGE, "time", "years", "year", "months", "month", "weeks", "week", "days", "day"),
    *STUDY_DAY,
)
DATE = ("date", "visitdate", "dateofvisit", "examdate", "scandate", "acqdate", "acqtime")
BIRTH = ("birthdate", "dateofbirth", "dob", "birth", "birthday", "born")
BASELINE = ("baselinedate", "dateofbaseline", "examdatebl", "startdate", "baseline")
MESH = ("mesh", "meshes")
VISIT = (
    *("viscode2", "viscode", "visit", "visitid", "visitcode", "visitname", "visitnumber"),
    *("visitno", "visitnum", "avisit", "avisitn", "session", "sessionid", "wave", "timepoint"),
    *("redcapeventname", "eventname", "eventid"),
)
SEX = ("sex", "gender", "ptgender", "male", "female")

# In a table with a row per parameter: what says which, for sure or perhaps; and what holds it.
ANALYTE = ("dvid", "ytype", "cmt")  # in NONMEM's layout
PARAMETER = (
    *("paramcd", "param", "parameter", "variable", "measure", "biomarker", "analyte"),
    *ANALYTE,
)
PART = (
    *("test", "scale", "instrument", "outcome", "feature", "item", "name", "marker", "metric"),
    *("region", "roi", "structure", "side", "hemisphere", "hemi", "eye"),
)

# Codes, which are numbers at times and may even change, but measure nothing.
CODES = (
    *("sex", "gender", "male", "female", "race", "ethnicity", "education", "apoe", "apoe4"),
    *("site", "siteid", "sitecode", "centre", "center", "hospital", "clinic", "country"),
    *("scanner", "fieldstrength", "batch", "rater", "study", "cohort", "hemisphere", "side"),
    *("group", "arm", "treatment", "diagnosis", "dx", "status", "eventbool", "eventtime"),
    *("index", "row", "unnamed0", "imageid", "imageuid", "redcaprepeatinstance", "", *VISIT),
)

# Words that say as much anywhere in a name, as in study_site or Years_bl.
CODE_WORDS = {
    *("sex", "gender", "ptgender", "site", "centre", "center", "scanner", "fldstreng"),
    *("dx", "diagnosis", "id", "code"),
}
SITE_WORDS = {"site", "siteid", "centre", "center"}
_SOURCES = {"hospital", "clinic", "study", "studyid", "cohort", "dataset"}
BASELINE_WORDS = {"bl", "baseline", "entry", "init", "enrolment", "enrollment", "inclusion"}
TIME_WORDS = {"age", "year", "years", "month", "months", "week", "weeks", "day", "days", "date"}


def words(name: str) -> set[str]:
    """Without a unit in brackets. A capital may start a word, as in SiteName."""
    bare = re.split(r"[(\[]", name, maxsplit=1)[0]
    return {word.casefold() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", bare)}


def is_value(name: str) -> bool:
    """Whether it names the values of a table with a row per parameter."""
    return (
        stem(name) in ("aval", "value", "result") or stem(name).endswith("stresn") or name == "DV"
    )


def is_site(name: str) -> bool:
    """``hospital_id`` is, and ``hospital_admission`` is not."""
    own = words(name) - {"id", "code", "name", "number", "no"}
    return bool(own & SITE_WORDS or (own and own <= _SOURCES))


@lru_cache(maxsize=2**16)
def plain(name: str) -> str:
    """Without case, accents, spaces or punctuation."""
    return "".join(c for c in unicodedata.normalize("NFKD", name).casefold() if c.isalnum())


@lru_cache(maxsize=2**16)
def stem(name: str) -> str:
    """Also without a unit in brackets, as in ``Age (years)``."""
    return plain(re.split(r"[(\[]", name, maxsplit=1)[0])
