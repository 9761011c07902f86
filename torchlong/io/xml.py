"""XML from users. An entity can name any file, or unfold into gigabytes, so none is accepted."""

from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

from torchlong.errors import InputError
from torchlong.io.limits import read_bytes
from torchlong.io.text import decode, marked_encoding

ENTITIES = "It declares XML entities, which are never expanded. Write their text out."


def read_xml(path: Path) -> Element:
    try:
        return parse_xml(read_bytes(path), path)
    except InputError as error:
        if str(path) in str(error):
            raise
        raise InputError(f"{path} cannot be read. {error}") from error


def parse_xml(raw: bytes, path: Path) -> Element:
    """An editor may have saved it in another encoding than it declares."""
    from defusedxml import DefusedXmlException, ElementTree

    try:
        try:
            return ElementTree.fromstring(raw.lstrip() if not marked_encoding(raw) else raw)
        except DefusedXmlException:
            raise
        except (ParseError, ValueError, LookupError):
            return ElementTree.fromstring(decode(raw, path).lstrip())
    except DefusedXmlException as error:
        raise InputError(ENTITIES) from error
    except ParseError as error:
        raise InputError(f"It is not well-formed XML: {error}.") from error
