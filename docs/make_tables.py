"""Write options.md and features.md from the package's own tables: `make docs`."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from cobaya_eclipse.options.option import Option, options_of
from cobaya_eclipse.options.table import ENTRY_ONLY, JobTable, default_as_yaml
from cobaya_eclipse.pipeline.features import FORMS
from cobaya_eclipse.pipeline.rules import NO_PIXEL_LIKELIHOOD, RULES

MADE = "<!-- Written by docs/make_tables.py. Edit the tables in the code, and run `make docs`. -->"
OPTIONS_INTRO = """# All options

Both likelihoods and every command read these. An option marked * describes one map: an entry of
`channels` may set it too, and for `map2` it ends in 2, as in `fwhm_arcmin2`. One marked + also
applies to a `product`. [Inputs](inputs.md) has the rules behind them. `ClLikelihood` also has
[`theory_lmax`](likelihoods.md#theories)."""
FEATURES_INTRO = """# Which features combine

Any features of a job go together, except for those below, which are refused by name before any
map's values are read. Two kinds of refusal can come later:

- The route of frequency bands is settled only after their cleaning, and so is what it refuses.
- Unless a matrix's `noise` is stated, only its decomposition and the maps show whether that is
  `binned`. It is also decomposed before a map of Nside 256 or less is found too large for the
  memory."""


def _rows(options: Iterable[Option[object]]) -> Iterator[str]:
    """An option with no help shares the row of the one before it."""
    rows: list[list[Option[object]]] = []
    for option in options:
        if option.help or not rows:
            rows.append([])
        rows[-1].append(option)
    yield from ("| option | default | meaning |", "|---|---|---|")
    for row in rows:
        names = (f"`{o.name}`" + "\\*" * bool(o.group) + "+" * o.with_product for o in row)
        defaults = (f"`{default_as_yaml(o)}`" for o in row if o.default is not None)
        meaning = row[0].help.replace("*", "\\*")
        yield f"| {', '.join(names)} | {', '.join(defaults)} | {meaning} |"


def options_page() -> str:
    sections: dict[str, list[Option[object]]] = {}
    for option in options_of(JobTable).values():
        if option.heads:
            sections[option.heads] = []
        sections[list(sections)[-1]].append(option)
    sections["Only in an entry of `channels`"] = list(ENTRY_ONLY.values())
    parts = ("\n".join([f"## {title}\n", *_rows(own)]) for title, own in sections.items())
    return "\n\n".join([MADE, OPTIONS_INTRO, *parts]) + "\n"


def features_page() -> str:
    lines = ["| feature | does not go | what to do |", "|---|---|---|"]
    for rule in RULES:
        others = "; ".join(other.value[0].lower() + other.value[1:] for other in rule.others)
        others += f", unless there are {rule.unless.value.lower()}" if rule.unless else ""
        word = "without" if rule.needs else "with"
        lines.append(f"| {rule.feature.value} | {word} {others} | {rule.mend} |")
    for form, feature in FORMS.items():
        against = [one.value for one, (forms, _) in NO_PIXEL_LIKELIHOOD.items() if form in forms]
        others = "; ".join(name[0].lower() + name[1:] for name in against)
        lines.append(f"| {feature.value} | with {others} | Leave `form` at `auto`. |")
    return "\n\n".join([MADE, FEATURES_INTRO, "\n".join(lines)]) + "\n"


PAGES = {"options.md": options_page, "features.md": features_page}

if __name__ == "__main__":
    for name, page in PAGES.items():
        Path(__file__).with_name(name).write_text(page())
