"""What a loss table's other columns mean for rows that repeat, going by their names."""

import re
from enum import Enum, auto

from pyomo_cvarcut._readers.labels import name_key
from pyomo_cvarcut._readers.numerals import is_number


class Meaning(Enum):
    """What it says of two rows that they differ in a column."""

    #: Nothing: a row number, a remark or another amount.
    NOTHING = auto()
    #: They are parts of one loss.
    PART = auto()
    #: They are different events, even under one number.
    EVENT = auto()
    #: Of one contract and event, they are different occurrences.
    TIME = auto()
    #: They add up over a year, and may or may not be one event.
    PERIL = auto()
    #: They may be different events, or rival views of one year.
    CATALOGUE = auto()
    #: They describe the same loss.
    VERSION = auto()
    UNKNOWN = auto()


_ID = "(id|no|nr|num|number|code|name|ref|key)?"
_NAMES = {
    Meaning.NOTHING: f"(row|record|entry|line|obs|serial){_ID}|(loss)?id|uuid|index"
    r"|(unnamed|dim)\d+|(note|remark|comment)s?",
    Meaning.PART: "(sub)?(loc|location|site|building|property|risk|item|asset|part"
    "|cover(age)?(type)?|claim|claimant|payment|transaction|pol|policy|acc|account"
    "|insured|cedant|layer|section|lob|lineofbusiness|segment|region|country|state"
    f"|county|city|zone|cresta|zip|postal|post|event|contract|treaty|summary){_ID}"
    "|portnumber",
    Meaning.EVENT: "modelcode",
    Meaning.TIME: "(event|occ|occurrence)?(date|time|datetime|year|month|day|hour"
    f"|minute|dayofyear)|(occ|occurrence|(event)?seq(uence)?){_ID}",
    Meaning.PERIL: f"(sub|region)?(peril|hazard)(type|region)?{_ID}",
    Meaning.CATALOGUE: f"(event|cat)?(catalog(ue)?(type)?|model|vendor){_ID}"
    f"|eventset{_ID}",
    Meaning.VERSION: "quantile|percentile|returnperiod|sidx|epcalc|eptype|stat(istic)?"
    f"|(financial|loss)?(persp(ective)?|basis|view|version){_ID}|(result|loss)type",
}
#: Keys of the names of amounts, but not of codes such as IsNet or TypeOfLoss.
_AMOUNT = re.compile(
    "(?!is|.*(type|kind|basis)).*(loss|losses|exposure|(exposure|insured)value|tiv"
    "|premium|amount|paid|reserve|limit|deductible|gross|net|mean|standarddeviation"
    "|stddev)(usd|eur|gbp)?|sd"
)
#: Keys of the labels that give away versions of one loss, whatever their column's name.
_VERSIONS = {
    "gross",
    "net",
    "groundup",
    "gul",
    "ceded",
    "mean",
    "analytical",
    "sampled",
}


def meaning_of(name: object, first_cells: list[str]) -> Meaning:
    """The meaning of a column that has none of the roles."""
    key, labels = name_key(name), set(first_cells)
    are_numbers = all(map(is_number, labels))
    if len(_VERSIONS.intersection(map(name_key, labels))) > 1:
        return Meaning.VERSION
    if key == "type" and labels <= {"1", "2"}:  # As in Oasis.
        return Meaning.VERSION
    if not key:  # An index: row numbers, or the keys of tables that were joined.
        is_row_id = are_numbers or len(labels) == len(first_cells)
        return Meaning.NOTHING if is_row_id else Meaning.UNKNOWN
    for meaning, names in _NAMES.items():
        if re.fullmatch(names, key):
            return meaning
    return (
        Meaning.NOTHING if are_numbers and _AMOUNT.fullmatch(key) else Meaning.UNKNOWN
    )
