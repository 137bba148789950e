"""Citations, from a DOI or from a user's own text."""

import hashlib
import re
import tomllib
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Reference:
    key: str
    #: As it is cited in a sentence.
    short: str
    text: str
    doi: str
    bibtex: str


@cache
def _known() -> dict[str, dict[str, Any]]:
    return tomllib.loads(Path(__file__).with_name("references.toml").read_text(encoding="utf-8"))


def reference(cited: str) -> Reference:
    found = re.search(r"10\.\d{4,9}/[^\s,;]+", cited)
    doi = found[0].rstrip(".") if found else ""
    if paper := _known().get(doi.lower()):
        surname = paper["authors"][0].partition(",")[0]
        key, authors = f"{surname.lower()}{paper['year']}", ", ".join(paper["authors"]).replace("others", "et al.")
        fields = {**{name: paper[name] for name in ("title", "journal", "year")}, "doi": doi}
        return Reference(
            key,
            f"{surname} et al., {paper['year']}",
            f"{authors} ({paper['year']}). {paper['title']}. {paper['journal']}.",
            doi,
            _bibtex("article", key, {"author": " and ".join(paper["authors"]), **fields}),
        )
    dated = (
        re.match(r"([^\W\d_]+)[^()]*?\(?\b((?:19|20)\d\d)\b", cited)
        if not cited.startswith(("10.", "doi", "http"))
        else None
    )
    key = (f"{dated[1].lower()}{dated[2]}" if dated else "ref") + hashlib.sha256(cited.encode()).hexdigest()[:4]
    short = (
        f"{dated[1]} et al., {dated[2]}" if dated and "et al" in cited else f"doi:{doi}" if doi and not dated else cited
    )
    return Reference(key, short, cited, doi, _bibtex("misc", key, {"note": cited, **({"doi": doi} if doi else {})}))


def _bibtex(kind: str, key: str, fields: dict[str, Any]) -> str:
    def plain(name: str, value: object) -> str:
        text = re.sub(r"[{}\\]", "", str(value))
        return text if name == "doi" else re.sub(r"([&%$#_])", r"\\\1", text)

    return (
        f"@{kind}{{{key},\n"
        + "".join(f"  {name} = {{{plain(name, value)}}},\n" for name, value in fields.items())
        + "}"
    )
