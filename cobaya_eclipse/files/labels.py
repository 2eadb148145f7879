"""The one parser of labels: what the name of a column, a plane or an extension says.

A label is cut into the words of one vocabulary, in any case and however they are joined. So
`TMASK`, `mask_I` and `Temperature mask` say the same. Each reader then asks for words and fields,
and none looks at the spelling.
"""

import re
from dataclasses import dataclass, replace
from enum import Enum
from functools import lru_cache


class Word(Enum):
    """What a word of a label means. Each value has its spellings, in upper case."""

    # Of any table.
    PLACEHOLDER = "COL|COLUMN|FIELD|UNKNOWN|SIMULATION|ARR"
    ROW = "INDEX|IDX|NO|ROW[A-Z]*|UNNAMED"
    FLAG = "FLAGS?|PHASE|NMODES?|NSIMS?"
    UNIT = "(MICRO|MU|[UMN])K(CMB|RJ)?|K(CMB|RJ)|MICRO|MU|[MK]?JY|SR|DIMENSIONLESS"
    # Of maps and their noise.
    SKY = "STOKES|MAPS?|CMB|DATA"
    SIGNAL = "SIGNAL"
    POLARISATION = "POL|POLARI[SZ]ATION"
    PIXEL = "PIXELS?|I?PIX"
    MASK = "MASK"
    NOISE = "NOISE"
    HITS = "N?HITS?"
    OBSERVATIONS = "NOBS"
    RMS = "RMS|SIG|SIGMA|STD|STDDEV|SD|S?ERR(OR)?S?|UNC"
    SCATTER = "DELTA|SCATTER|UNCERT[A-Z]*"
    VARIANCE = "COV|COVARIANCE|VAR|VARIANCE"
    WEIGHT = "WEI|WEIGHTS?|IVAR"
    INVERSE = "INV|INVERSE"
    # Of functions of l.
    MULTIPOLE = "(EL)?LS?|MULTIPOLES?"
    CL = "CL"
    DL = "DL"
    BEAM = "BL|BEAM|NOMINAL"
    WINDOW = "WL|W"
    TRANSFER = "[FT]L|TF|TRANSFER|FILTER"
    POWER = "POWER"
    AMPLITUDE = "AMP|AMPLITUDES?|SQRT"
    SQUARED = "SQ|SQUARED?"
    LOSS = "LOSS|LOST|REMOV[A-Z]*|CORRECTION|ATTENUAT[A-Z]*|ABSOR[A-Z]*"
    PERCENT = "PERCENT(AGE)?"
    TO = "TO"
    # Of bins.
    BIN = "BINS?|EDGES?|LIMITS?"
    LOWER = "LO|LOW|LOWER|MIN|MINIMUM|LEFT|STARTS?|INI"
    UPPER = "HI|HIGH|UP|UPPER|MAX|MAXIMUM|RIGHT|ENDS?|STOP"
    CENTRE = "CENT(ER|RE)S?|CENT|MID|EFF|EFFECTIVE"
    # Of bandpasses.
    FREQUENCY = "FREQ|FREQS|FREQUENC(Y|IES)|NUS?"
    WAVENUMBER = "WAVEN(UM|O)[A-Z]*|WN"
    WAVELENGTH = "WAVEL[A-Z]*|WAVE|LAM|LAMBDA"
    RESPONSE = "TRANS|TRANSMISSION|RESP|RESPONSE|THROUGHPUT|EFFICIENCY"
    BANDPASS = "BANDPASS|PASSBAND"
    GAIN = "PASS|GAIN|TAU|BP"
    OPTICS = "ATM|SKY|APERTURE|SPILL|LENS|WINDOW|MIRROR|OPTICS?"
    BAND = "BAND|CHANNEL|DET|DETECTOR"
    NAME = "ID|NAME|NUMBER"
    DECIBEL = "DB|DECIBELS?"
    LOGARITHM = "LOG|LN"
    RAYLEIGH_JEANS = "RJ"
    RADIANCE = "RADIANCE"
    ANGLE = "THETA|ANGLE|RADIUS|R"
    # Letters whose meaning depends on the table, as K is a kelvin or a wavenumber.
    C, D, F, K, N = "C", "D", "F", "K", "N"


_WORD = re.compile("|".join(f"(?P<{word.name}>{word.value})" for word in Word))
_FIELD = re.compile("[TEBP]{1,2}|[IQU]{1,2}|[TQU]{2}")
_SPELT_FIELDS = {
    "TEMP": "T", "TEMPERATURE": "T", "INT": "T", "INTENSITY": "T",
    "GRAD": "E", "GRADIENT": "E", "CURL": "B",
}  # fmt: skip
# These count even within a word that is not understood, such as "normtrans".
_STEMS = {
    Word.RMS: "ERR",
    Word.SCATTER: "UNCERT",
    Word.HITS: "(?<!W)HIT",
    Word.FLAG: "FLAG",
    Word.MASK: "MASK",
    Word.WEIGHT: "WEIGHT",
    Word.INVERSE: "INVERS",
    Word.LOSS: "LOSS",
    Word.FREQUENCY: "FREQ",
    Word.RESPONSE: "TRANS|RESP|THROUGHPUT|EFFICIEN",
    Word.BANDPASS: "BANDPASS|PASSBAND",
    Word.GAIN: "PASS|GAIN",
    Word.OPTICS: "ATM|APERTURE|SPILL|MIRROR|OPTIC",
}
_GREEK = str.maketrans({"\u2113": "L", "\u039d": " NU ", "\u039b": " LAMBDA ", "\u039c": "U"})
_START, _END = "(?<![A-Z])", "(?![A-Z])"
# Symbols and abbreviations, each with the words that it stands for. They apply in this order.
_NOTATION = [
    (re.compile(symbol), words)
    for symbol, words in (
        (r"^\s*\d+\s*:|\\(MATHRM|RM|TEXT)|[\\$]", ""),
        (rf"(\d ?|FROM )DB{_END}", " "),  # a level, or a scale that the table no longer has
        (rf"(\^|\*\*)\W?(0?\.5|1/2)|SQUARE.ROOT|{_START}A_?\{{?LM{_END}", " SQRT "),
        (r"(\^|\*\*)\W?-1|^\W*1\s*/", " INVERSE "),
        (r"^\W*1\s*-", " LOSS "),
        (rf"{_START}([BWCDFT])[_({{]*(EL)?LS?(?=[TEBP]{{0,2}}{_END})[)}}]?", r"\1L "),
        (r"(\^|\*\*)\{?2\}?|\u00b2|(?<=[BW]L )2$", " SQUARED "),
        (rf"{_START}([TEB]{{2}})_?(2|TO|->|)_?([TEB]{{2}}){_END}", r"\1 TO \3"),
        (rf"{_START}([TEB])X([TEB]){_END}", r"\1\2"),
        (rf"{_START}([CDFT])([TEB]{{2}}|(?<=D)T?F){_END}", r"\1 \2"),
        (r"^G-T", "GRAD TEMP"),
        (r"^C-T", "CURL TEMP"),
        (r"^C-G", "CURL GRAD"),
        (rf"{_START}N_(?=OBS|HIT|MODE|SIM)", "N"),
        (rf"{_START}((EL)?L)(?=M(IN|AX)|EFF|LO|HI)", r"\1 "),
        (r"WAVE[ _-](?=[NL])", "WAVE"),
        (r"(BAND|PASS)[ _-](PASS|BAND)", r"\1\2"),
        (r"(ANTENNA|BRIGHTNESS).TEMP[A-Z]*|RAYLEIGH(.JEANS)?", " RJ "),
        ("%", " PERCENT "),
    )
]
_BRACKETS = re.compile(r"\[(.*?)\]|\s\((.*?)\)")
_NUMBERED = re.compile(r"([A-Za-z_]+)(\d{2,})")
# A description names its column in its first few words. The rest only qualifies it.
_NAMING_WORDS = 4
# No run of letters that is longer is made of known words.
_LONGEST_COMPOUND = 32


@dataclass(frozen=True)
class Label:
    """What a label says.

    Attributes
    ----------
    text, name, unit
        The label as it is written, its first words without any brackets, and what those hold.
    words
        The meanings in its name, in their order.
    fields
        Its Stokes parameters, fields or pairs of them, such as ("Q",) or ("EE", "BB"). I is T, and
        polarisation is P where no other is named.
    spelt
        Whether those are written out, as in HEALPix's GRADIENT.
    number
        Its last digits, which count skies or name a band.
    understood
        Whether every word of its name is known.
    anywhere
        The meanings in the whole text, with its brackets and the end of a long description.
    """

    text: str
    name: str
    unit: str
    words: tuple[Word, ...]
    fields: tuple[str, ...]
    spelt: bool
    number: str
    understood: bool
    anywhere: frozenset[Word]

    @property
    def letters(self) -> str:
        """Its fields as one string, so that Q_U and QU are alike."""
        return "".join(self.fields)

    def has(self, *words: Word) -> bool:
        """Whether its name has any of these words."""
        return any(word in self.words for word in words)

    def has_only(self, *words: Word) -> bool:
        """Whether its name holds nothing but fields, a number and some of these words."""
        return self.understood and all(word in words for word in self.words)

    def starts_with(self, *words: Word) -> bool:
        return bool(self.words) and self.words[0] in words

    @property
    def is_multipole(self) -> bool:
        return self.words == (Word.MULTIPOLE,) and self.understood and not self.fields

    @property
    def is_uncertainty(self) -> bool:
        return self.has(Word.RMS, Word.SCATTER, Word.VARIANCE)

    @property
    def is_row_number(self) -> bool:
        return self.name.upper() in ("I", "N") or (self.words == (Word.ROW,) and self.understood)

    @property
    def is_placeholder(self) -> bool:
        """Whether it says nothing, as C0 and COLUMN_1 do."""
        return not self.fields and self.has_only(Word.PLACEHOLDER, Word.C, Word.SKY)

    @property
    def is_qualifier(self) -> bool:
        """Whether it names no column, but gives the form or the unit of others, as uK^2 does."""
        kinds = Word.CL, Word.DL, Word.UNIT, Word.K, Word.SQUARED, Word.SKY, Word.RAYLEIGH_JEANS
        return not self.fields and self.has(*kinds[:4]) and self.has_only(*kinds)

    @property
    def stokes(self) -> str | None:
        """T, Q or U, if it names a map of the sky."""
        letters = self.letters or "T" * self.has(Word.SIGNAL)
        is_sky = self.has_only(Word.SKY, Word.SIGNAL, Word.POLARISATION)
        return letters if is_sky and letters in ("T", "Q", "U") else None


def _piece(letters: str) -> Word | str | None:
    """The meaning of one word, or its field."""
    if _FIELD.fullmatch(letters):
        return letters.replace("I", "T")
    found = _WORD.fullmatch(letters)
    return Word[str(found.lastgroup)] if found else _SPELT_FIELDS.get(letters)


@lru_cache(maxsize=4096)
def _pieces(letters: str, whole: bool = True) -> tuple[Word | str, ...] | None:
    """A run of letters as known words, of which one at most is a field. None if it is not.

    A single letter joins others only as a field, or ordinary words would fall apart into letters.
    """
    for end in range(len(letters), 0, -1) if len(letters) <= _LONGEST_COMPOUND else ():
        first, alone = _piece(letters[:end]), whole and end == len(letters)
        if first is None or (isinstance(first, Word) and end == 1 and not alone):
            continue
        rest = _pieces(letters[end:], False) if letters[end:] else ()
        if rest is not None and sum(isinstance(meaning, str) for meaning in (first, *rest)) < 2:
            return first, *rest
    return None


def _tokens(text: str) -> list[str]:
    """The runs of letters and of digits in a text, with its symbols written out."""
    text = text.upper().translate(_GREEK)
    for symbol, words in _NOTATION:
        text = symbol.sub(words, text)
    return re.findall(r"[^\W\d_]+|\d+", text)


def _meanings(tokens: list[str]) -> list[Word | str]:
    return [
        piece
        for token in tokens
        for piece in _pieces(token) or [w for w, stem in _STEMS.items() if re.search(stem, token)]
    ]


@lru_cache(maxsize=4096)
def parse_label(text: str) -> Label:
    """What a label says, or for the words in it, a line of prose."""
    # A file of simulations has thousands of labels that differ only in their number.
    if (numbered := _NUMBERED.fullmatch(text)) and numbered[2] != "00":
        return replace(parse_label(numbered[1] + "00"), text=text, name=text, number=numbered[2])
    name = " ".join(_BRACKETS.sub(" ", text).split()[:_NAMING_WORDS])
    tokens = _tokens(name)
    meanings, digits = _meanings(tokens), [token for token in tokens if token.isdigit()]
    fields = tuple(meaning for meaning in meanings if isinstance(meaning, str))
    unnumbered = tokens[:-1] if tokens and tokens[-1].isdigit() else tokens
    return Label(
        text=text,
        name=name,
        unit=" ".join("".join(found) for found in _BRACKETS.findall(text)),
        words=tuple(meaning for meaning in meanings if isinstance(meaning, Word)),
        fields=fields or ("P",) * (Word.POLARISATION in meanings),
        spelt=any(token in _SPELT_FIELDS for token in tokens),
        number=digits[-1] if digits else "",
        understood=all(map(_pieces, unnumbered)),
        anywhere=frozenset(
            meaning for meaning in _meanings(_tokens(text)) if isinstance(meaning, Word)
        ),
    )
