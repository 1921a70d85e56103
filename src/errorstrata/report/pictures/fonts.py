"""Which characters a picture's fonts can draw.

matplotlib tells that only by warnings, and catching those would change the filters of every thread.
"""

from contextlib import suppress
from typing import Any


def in_font(text: str, properties: Any, substitute: str) -> str:
    """The text, with `substitute` for each character that no font of these `FontProperties` has."""
    if text.isascii():
        return text
    from matplotlib.font_manager import findfont, get_font

    paths = []
    for family in properties.get_family():
        of_family = properties.copy()
        of_family.set_family(family)
        with suppress(ValueError):  # It is not installed.
            paths.append(findfont(of_family, fallback_to_default=False))
    fonts = [get_font(path) for path in paths or [findfont(properties)]]
    lacking = {code for code in map(ord, set(text) - {"\n"}) if not any(font.get_char_index(code) for font in fonts)}
    return text.translate(dict.fromkeys(lacking, substitute))
