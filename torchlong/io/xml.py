"""XML from users. An entity can name any file, or unfold into gigabytes, so none is accepted."""

from xml.etree.ElementTree import Element, ParseError

from torchlong.errors import InputError

ENTITIES = "It declares XML entities, which are never expanded. Write their text out."


def parse_xml(raw: bytes) -> Element:
    from defusedxml import DefusedXmlException, ElementTree

    try:
        return ElementTree.fromstring(raw)
    except DefusedXmlException as error:
        raise InputError(ENTITIES) from error
    except (ParseError, ValueError, LookupError) as error:
        raise InputError(f"It is not well-formed XML in its declared encoding: {error}.") from error
