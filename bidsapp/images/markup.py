"""The XML that CIFTI and GIFTI files share: users' text made safe, and tables of labels."""

import colorsys
import html
import re
from collections.abc import Mapping

_NOT_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
_GOLDEN_RATIO = 0.618034


def xml_text(text: str) -> str:
    """``text`` without the characters that XML cannot hold at all."""
    return _NOT_XML.sub(" ", text)


def escaped(text: str) -> str:
    return html.escape(xml_text(text))


def attribute(text: str) -> str:
    return f'"{escaped(text)}"'


def label_table(names: Mapping[int, str]) -> str:
    """Key 0 is the transparent background. Neighbouring keys get hues that lie far apart."""
    labels = []
    for key, name in sorted({0: "???", **names}.items()):
        red, green, blue = colorsys.hsv_to_rgb(key * _GOLDEN_RATIO % 1, 0.55 + 0.15 * (key % 3), 0.95 - 0.2 * (key % 2))
        colour = f'Red="{red:.3f}" Green="{green:.3f}" Blue="{blue:.3f}" Alpha="{int(key != 0)}"'
        labels.append(f'<Label Key="{int(key)}" {colour}>{escaped(name)}</Label>')
    return f"<LabelTable>{''.join(labels)}</LabelTable>"
