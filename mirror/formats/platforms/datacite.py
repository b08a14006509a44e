"""DataCite's dates, which JPCOAR and OpenAIRE both use."""

from collections.abc import Sequence

from mirror.formats import xml
from mirror.formats.metadata.dublin_core import Fields
from mirror.formats.platforms.listing import as_day
from mirror.formats.xml import Element


def available_from(dates: Sequence[Element]) -> str:
    """Return the day on which the embargo ends, if one is named. Of several, the last counts."""
    return max((as_day(xml.text(date)) for date in dates if date.get("dateType") == "Available"), default="")


def date_fields(dates: Sequence[Element]) -> Fields:
    """The date of issue comes first, since that one is shown."""
    return [("date", xml.text(date)) for date in sorted(dates, key=lambda date: date.get("dateType") != "Issued")]
