"""The grammar of QuNex's settings: batch files, flags, and the MATLAB function's strings, all under today's keys."""

import difflib
import math
import os
import re
import shlex
from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from bidsapp.errors import UsageError, did_you_mean
from bidsapp.inputs.layouts.qunex_sessions import blocks, lines, parse_session
from bidsapp.inputs.text.decoding import read_text
from bidsapp.inputs.text.numbers import parse_number
from bidsapp.recipes.foreign.translation import Source

#: The keys that bear on cleaning, with the defaults of QuNex's batch wrapper. Its MATLAB function has others.
DEFAULTS = {
    **{"bold_actions": "shrcl", "bold_nuisance": "m,V,WM,WB,1d", "omit": "5", "tr": "", "pignore": ""},
    **{"hipass_filter": "0.008", "hipass_do": "nuisance"},
    **{"lopass_filter": "0.09", "lopass_do": "nuisance,movement,events,task"},
    **{"mov_radius": "50", "mov_fd": "0.5", "mov_dvars": "3", "mov_dvarsme": "1.5"},
    **{"mov_before": "0", "mov_after": "0", "mov_bad": "udvarsme"},
    **{"surface_smooth": "2", "volume_smooth": "2", "voxel_smooth": "1"},
    **{"smooth_mask": "false", "dilate_mask": "false", "shrinknsroi": "true"},
    **{"image_target": "nifti", "boldname": "bold", "bolds": "all", "conc_use": "relative"},
    **{"glm_results": "c,r", "glm_residuals": "save", "glm_matrix": "none"},
    **{f"{prefix}{kind}_tail": "" for prefix in ("", "qx_", "hcp_") for kind in ("cifti", "nifti")},
    **dict.fromkeys(("nroi", "wbmask", "sessionroi", "bold_variant", "img_suffix", "bold_tail", "task"), ""),
    **dict.fromkeys(("event_file", "event_string", "glm_name", "bold_prefix"), ""),
}
_OTHER_SPELLINGS = {
    **{"bppa": "bold_actions", "bppn": "bold_nuisance", "bppt": "bolds", "bold_preprocess": "bolds"},
    **{"eventstring": "event_string", "eventfile": "event_file", "sbjroi": "sessionroi"},
    # The MATLAB function's.
    **{"doit": "bold_actions", "rgss": "bold_nuisance", "ignores": "pignore", "efile": "event_file"},
    **{"variant": "bold_prefix", "tail": "image_target", "ref_bold_tail": "nifti_tail"},
    **{"radius": "mov_radius", "fdt": "mov_fd", "dvarsmt": "mov_dvars", "dvarsmet": "mov_dvarsme"},
    **{"before": "mov_before", "after": "mov_after", "reject": "mov_bad"},
}
_STRINGS = ("scrub", "options")
#: What those strings may hold that changes no number.
_IDLE = ("framework_path", "wb_command_path", "omp_threads", "concname", "fidlname")
_OF_SESSIONS = ("sessions", "sessionids", "sessionid", "subjects", "subjid", "filter", "sessionf")
_PARAMETER = re.compile(r"(--?|_|)([A-Za-z][\w-]*)\s*(?:[:=]\s*(.*)|(\s.*|))")
_FLAG = re.compile(r"--?[A-Za-z][\w-]*")
_PAIR = re.compile(r"(\w+)\s*[:=]\s*(.*)", re.DOTALL)
_FORM = "A batch file has lines such as '--bold_actions : s,h,r,c,l' before its first ---."


class Setting(NamedTuple):
    #: The key as the user wrote it.
    spelt: str
    text: str


class Settings:
    """Values are checked as they are asked for, so that one which is not used refuses nothing."""

    def __init__(self, source: Source) -> None:
        self._origin = source.origin
        self._given: dict[str, Setting] = {}
        self.warnings: list[str] = []
        #: The batch file, if it describes sessions.
        self.with_sessions: Path | None = None
        self._sessions: list[str] = []
        if source.path:
            self._read_batch(source.text, source.path)
        else:
            self._read_flags(source.text)

    def __contains__(self, key: str) -> bool:
        return key in self._given

    def __getitem__(self, key: str) -> str:
        return self._given[key].text if key in self._given else DEFAULTS[key]

    def spelt(self, key: str) -> str:
        return self._given[key].spelt if key in self._given else key

    def refusal(self, key: str, cause: str, remedy: str) -> UsageError:
        return UsageError(f"{self.spelt(key)} {cause}", remedy, self._origin)

    def unless_none(self, key: str) -> str:
        return "" if self[key].lower() in ("none", "[]") else self[key]

    def number(self, key: str, most: float, *, may_be_zero: bool = False) -> float:
        value = parse_number(self[key]) if "," not in self[key] else None
        if value is None or math.isnan(value) or not 0 <= value <= most or not (value or may_be_zero):
            remedy = f"Give a number {'from 0 to' if may_be_zero else 'over 0 and at most'} {most:g}."
            raise self.refusal(key, f"cannot be '{self[key][:80]}'", remedy)
        return value

    def count(self, key: str) -> int:
        if not (value := self.number(key, 10_000, may_be_zero=True)).is_integer():
            raise self.refusal(key, f"cannot be '{self[key][:80]}'", "Give a whole number of frames.")
        return int(value)

    def choice(self, key: str, choices: Iterable[str], word: str | None = None) -> str:
        """The key's value or a ``word`` of it, in lower case."""
        word, choices = self[key] if word is None else word, list(choices)
        if word.lower() not in choices:
            raise self.refusal(key, f"has the unknown word '{word[:80]}'", did_you_mean(word[:80], choices))
        return word.lower()

    def words(self, key: str) -> list[str]:
        return list(filter(None, re.split(r"[\s,;|]+", self[key])))

    def check_sessions(self) -> None:
        """QuNex lets a session's block replace a parameter, and a recipe is the same for all."""
        for block in self._sessions:
            pairs = [pair for pair in _parameters(block) if pair[0]]
            for key, setting in self._resolved((spelt, text or "") for _, spelt, text in pairs):
                if setting.text != self[key]:
                    cause = f"session {parse_session(block).id} has its own {setting.spelt}, '{setting.text[:80]}'"
                    raise UsageError(cause, "Give such sessions a batch file of their own.", self._origin)

    def _read_batch(self, text: str, path: Path) -> None:
        header, *self._sessions = blocks(text)
        found = list(_parameters(header))
        for prefix, spelt, value in found:
            if _key(spelt) in (*DEFAULTS, *_STRINGS) and (not prefix or value is None):
                raise UsageError(f"the line of {spelt} is not in the form '--{spelt} : value'", _FORM, path)
        pairs = [(spelt, value) for prefix, spelt, value in found if prefix and value is not None]
        described = any(parse_session(block).id for block in (header, *self._sessions))
        if not (pairs or described):
            raise UsageError("this is neither a QuNex batch file nor a recipe in TOML", _FORM, path)
        self.with_sessions = path.absolute() if described else None
        self._take(pairs)

    def _read_flags(self, text: str) -> None:
        try:
            words = shlex.split(text.replace("\\\n", " "), comments=False)
        except ValueError as error:
            raise UsageError(f"the flags cannot be split: {error}", "Check the quotes.", self._origin) from None
        pairs: list[tuple[str, str]] = []
        split = (
            [word] if _FLAG.fullmatch(before) else _joined_settings(word) for before, word in pairwise(["", *words])
        )
        words = [part for parts in split for part in parts]
        for before, word in pairwise(["", *words]):
            key, equals, value = word.lstrip("-").partition("=")
            if equals and re.fullmatch(r"[\w-]+", key) and (word[0] == "-" or not _FLAG.fullmatch(before)):
                pairs.append((key, value))
            elif _FLAG.fullmatch(word):
                pairs.append((key, ""))
            elif _FLAG.fullmatch(before):
                pairs[-1] = (pairs[-1][0], word)
            elif pairs and word.strip():
                cause = f"'{word[:80]}' after {pairs[-1][0]} is no flag"
                raise UsageError(cause, "Quote a value that holds blanks.", self._origin)
        for spelt, value in pairs:
            if _key(spelt) == "batchfile" or (_key(spelt) in _OF_SESSIONS and value.endswith(".txt")):
                path = Path(os.path.expanduser(value))  # noqa: PTH111 (Path.expanduser raises where ~name is no user)
                self._read_batch(read_text(path, "bytes of a model"), path)
            elif _key(spelt) in _OF_SESSIONS:
                self.warnings.append(f"{spelt} is not used: choose subjects with --participant-label.")
        self._take(pairs)

    def _take(self, pairs: Iterable[tuple[str, str]]) -> None:
        taken: dict[str, Setting] = {}
        for key, setting in self._resolved(pairs):
            if (earlier := taken.get(key, setting)).text != setting.text:
                self.warnings.append(f"{earlier.spelt} '{earlier.text[:80]}' is not used, as a later one replaces it.")
            taken[key] = setting
        self._given |= taken

    def _resolved(self, pairs: Iterable[tuple[str, str]]) -> Iterator[tuple[str, Setting]]:
        """Keys of QuNex's other commands are passed over, but for one that is all but a key of this one."""
        for spelt, text in pairs:
            key, text = _key(spelt), _unquoted(text.strip())
            if key in _STRINGS:
                yield from self._inner(spelt, text)
            elif key in DEFAULTS:
                yield key, Setting(spelt, text)
            elif key[:4] != "hcp_" and (near := difflib.get_close_matches(key[:40], DEFAULTS, 1, 0.92)):
                raise UsageError(f"there is no key '{spelt}'", f"Did you mean '{near[0]}'?", self._origin)

    def _inner(self, outer: str, text: str) -> Iterator[tuple[str, Setting]]:
        for part in filter(None, map(str.strip, text.split("|"))):
            found = _PAIR.fullmatch(part)
            key = _key(found[1], {"fd": "mov_fd"}) if found else ""
            if found and key in DEFAULTS:
                yield key, Setting(found[1], found[2].strip())
            elif key not in _IDLE:
                remedy = did_you_mean(part[:40], [*DEFAULTS, *_OTHER_SPELLINGS]) if found else "Write key:value."
                raise UsageError(f"{outer} has the unknown part '{part[:80]}'", remedy, self._origin)


def _key(spelt: str, more: Mapping[str, str] = _OTHER_SPELLINGS) -> str:
    key = spelt.lower().replace("-", "_")
    return more.get(key) or _OTHER_SPELLINGS.get(key, key)


def _joined_settings(word: str) -> list[str]:
    """``doIt=hr|rgss:m`` is two settings. The bars within an event string, scrub and options are their own."""
    parts: list[str] = []
    for part in word.split("|"):
        found = _PAIR.fullmatch(part)
        is_open = not parts or _key(parts[-1].partition("=")[0]) not in ("event_string", *_STRINGS)
        if found and is_open and _key(found[1]) in (*DEFAULTS, *_STRINGS):
            parts.append(f"{found[1]}={found[2]}")
        elif parts:
            parts[-1] += f"|{part}"
        else:
            return [word]
    return parts


def _unquoted(text: str) -> str:
    return text[1:-1].strip() if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text


def _parameters(block: str) -> Iterator[tuple[str, str, str | None]]:
    """Each line's prefix, key and value. Without a colon, the value is None."""
    for line in lines(block):
        # Word processors make one long dash of two.
        if found := _PARAMETER.fullmatch(re.sub("^[\u2013\u2014]+", "--", line)):
            yield found[1], found[2], found[3]
