"""What a loss table's other columns mean, going by their names and their labels."""

import re
from collections.abc import Collection
from enum import Enum, auto

from pyomo_cvarcut._data.files.names import name_key
from pyomo_cvarcut._data.files.numerals import is_number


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
    #: Of one event, they describe the same loss.
    STATISTIC = auto()
    #: Of one contract, they are rival simulations. Of two, they may be two events.
    CATALOGUE = auto()
    #: Of one contract, they are rival views of its losses, such as gross and net.
    VERSION = auto()
    #: They never add up: two currencies, or simulated and historical losses.
    BASIS = auto()
    #: They are not equally likely.
    WEIGHT = auto()
    #: The same, unless it is another kind of rate, such as a price.
    RATE = auto()
    UNKNOWN = auto()


_ID = "(id|no|nr|num|number|code|name|ref|key)?"
_NAMES = {
    Meaning.NOTHING: f"(row|record|entry|line|obs|serial){_ID}|(loss)?id|uuid|index"
    r"|(unnamed|dim)\d+|(note|remark|comment)s?|.*exceedance.*",
    Meaning.PART: "(sub)?(loc|location|site|building|property|risk|item|asset|part"
    "|cover(age)?(type)?|claim|claimant|payment|transaction|pol|policy|acc|account"
    "|insured|cedant|layer|section|lob|lineofbusiness|segment|r[eé]gi[oó]n|country|state"
    "|county|city|zon[ea]|cresta|zip|postal|post|event|contract|treaty|summary|territory"
    f"|land|pays|pa[ií]s|paese|kraj|страна|国|国家|gebiet|sparte){_ID}|portnumber",
    Meaning.EVENT: "modelcode|groupeventsetid",
    Meaning.TIME: "(event|occ|occurrence)?(date|time|datetime|year|month|day|hour"
    f"|minute|dayofyear)|(occ|occurrence|(event)?seq(uence)?){_ID}"
    "|datum|fecha|tag|jour|d[ií]a|giorno|dag|monat|mois|m[eê]s|mese|日|月",
    Meaning.PERIL: "(sub|region)?(p[eé]ril|hazard|gefahr|peligro|aléa)(type|region)?"
    + _ID,
    Meaning.STATISTIC: "quantile|percentile|returnperiod|(result|loss)type",
    Meaning.BASIS: f".*(currency|ccy|währung|waehrung).*|.*curr?{_ID}|devise|divisa"
    f"|moneda|moeda|valuta|waluta|валюта|通貨|货币|币种|catalog(ue)?type{_ID}",
    Meaning.CATALOGUE: ".*([ck]at[aá]log|vendor|provider|anbieter|fournisseur|proveedor"
    f"|fornitore|leverancier).*|(event|cat)?(mod[eè]ll?[eo]?|モデル|模型){_ID}|eventset{_ID}",
    Meaning.VERSION: "sidx|epcalc|eptype|stat(istic)?|groupsetid|.*(?<!con)(?<!di)"
    "(versi[oó]ne?|versão|wersja|версия|revision|release).*|(financial|loss|model)?"
    f"(persp(e[ck]tive)?|basis|view|ver|run|analysis){_ID}"
    f"|sicht|(s[cz]enario|reali[sz]ation){_ID}",
    Meaning.WEIGHT: ".*(weight|wgt|probab|probof|likelihood|importance|gewicht"
    "|wahrscheinlichkeit|poids|pond[eé]ra).*|.*prob|(year|period)?wt|chance|peso"
    "|vikt|waga|вес|вероятность|重み|確率|权重|概率",
    Meaning.RATE: ".*(annual|event|occurrence)(rate|freq(uency)?)|rate(ofoccurrence)?"
    "|freq(uency)?|lambda|häufigkeit|frequenza?|fréquence|frecuencia|tasa|taux",
}
#: Words that give a column away if they prevail among its labels. It takes two labels
#: with words of the second kind, which have other uses too.
_WORDS = {
    Meaning.BASIS: (
        "(usd|gbp|jpy|chf)[kmb]?|dollars?|yen|stc|sto[ck]h?ast.*|estoc.*|hist(or.*)?|simulated",
        "euro?|cad|aud|nzd|cny|rmb|hkd|sgd|twd|krw|inr|idr|thb|php|myr|sek|nok|dkk|pln"
        "|czk|huf|try|rub|ils|aed|sar|zar|brl|mxn|clp|cop|ars|[$€£¥]|rds",
    ),
    Meaning.CATALOGUE: (
        "rms|risklink|verisk|touchstone|moodys?|corelogic|eqecat",
        "air|kcc|jba",
    ),
    Meaning.VERSION: (
        "baseline|climate|rcp|ssp|groundup|gul",
        "gross|net|ceded|bruto?|brutto|netto|neto|mean|analytical|sampled|base|current|v",
    ),
    Meaning.PERIL: (
        "(earth)?quake|hurricane|typhoon|windstorm|erdbeben|séisme|terremoto",
        "wind|eq|ws|flood|surge|hail|wildfire|tornado|sturm|hagel|tempête|inondation",
    ),
}
#: Keys of the names of amounts, but not of codes such as IsNet or TypeOfLoss.
_AMOUNT = re.compile(
    "(?!is|.*(type|kind|basis)).*(loss|losses|exposure|(exposure|insured)value|tiv"
    "|premium|amount|paid|reserve|limit|deductible|gross|net|mean|standarddeviation"
    "|stddev)(usd|eur|gbp)?|sd"
)


def meaning_of_name(name: object) -> Meaning:
    """What a column's name alone says."""
    key = name_key(name)
    known = (meaning for meaning, names in _NAMES.items() if re.fullmatch(names, key))
    return next(known, Meaning.UNKNOWN)


def _prevails(meaning: Meaning, labels: Collection[str], by_name: Meaning) -> bool:
    """Whether the labels show this meaning, in a column whose name has another."""
    if meaning is Meaning.PERIL and by_name not in (Meaning.UNKNOWN, Meaning.CATALOGUE):
        return False
    words = [re.findall(r"[^\W\d_]+|[$€£¥]", label.casefold()) for label in labels]
    sure, likely = (
        sum(any(re.fullmatch(known, word) for word in each) for each in words)
        for known in (_WORDS[meaning][0], "|".join(_WORDS[meaning]))
    )
    is_enough = likely > 1 or (sure > 0 and by_name is Meaning.UNKNOWN)
    return is_enough and 2 * likely >= len(labels) > 1


def meaning_of(
    name: object, first_cells: list[str], labels: Collection[str]
) -> Meaning:
    """That of a column without a role. ``labels`` are its first distinct words."""
    key, first = name_key(name), set(first_cells)
    by_name, are_numbers = meaning_of_name(name), all(map(is_number, first))
    for meaning in _WORDS:
        if _prevails(meaning, labels, by_name):
            return meaning
    if key == "type" and first <= {"1", "2"}:  # As in Oasis.
        return Meaning.STATISTIC
    if not key:  # An index: row numbers, or the keys of tables that were joined.
        is_row_id = are_numbers or len(first) == len(first_cells)
        return Meaning.NOTHING if is_row_id else Meaning.UNKNOWN
    if by_name is Meaning.UNKNOWN and are_numbers and _AMOUNT.fullmatch(key):
        return Meaning.NOTHING
    return by_name
