"""The small mapping that settles what a meter file does not say about itself."""

import io
from typing import Annotated, Literal
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, field_validator

from estimator.errors import suggest
from testbed.files.text import as_name
from testbed.files.units import UNITS, unit_stated


def _known_unit(name: str) -> str:
    if unit := unit_stated(name):
        return unit.name
    raise ValueError(f"unknown unit '{name}'. Choose from: {', '.join(u.name for u in UNITS.values())}.")


_Name = Annotated[str, AfterValidator(as_name)]
_Unit = Annotated[str, AfterValidator(_known_unit)]
_CONFIG = ConfigDict(frozen=True, extra="forbid", coerce_numbers_to_str=True)


class Columns(BaseModel):
    """The headers of the columns whose role is not recognised. Case and padding are ignored."""

    model_config = _CONFIG

    time: _Name | None = Field(
        default=None, description="The time stamp, or the time of day if `date` is separate."
    )
    date: _Name | None = Field(default=None, description="The date, if it is apart from the time of day.")
    element: _Name | None = Field(
        default=None, description="The meter or element of each row of a long file."
    )
    phase: _Name | None = Field(
        default=None, description="The phase: 1, 2, 3 or A, B, C, or a pair such as AB."
    )
    quantity: _Name | None = Field(
        default=None, description="What each row measures, such as kw or voltage_pu."
    )
    unit: _Name | None = Field(default=None, description="The unit of each row.")
    value: _Name | None = Field(
        default=None, description="The one column of values to read from a long file."
    )
    arrival: _Name | None = Field(default=None, description="When a late reading became known.")
    until: _Name | None = Field(default=None, description="The exclusive end of a bill's span.")


class FileFormat(BaseModel):
    """How to read meter files. Every option may be left out where the file itself settles it."""

    model_config = _CONFIG

    layout: Literal["long", "wide"] | None = Field(
        default=None,
        description="A long file has a row for each meter and time, a wide one a column a meter.",
    )
    columns: Columns = Field(default=Columns(), description="The headers of the columns, by role.")
    unit: _Unit | None = Field(
        default=None,
        description="The unit of values whose header names none: kW, W, kWh (per interval), V, pu, ...",
    )
    units: dict[_Name, _Unit] = Field(
        default={},
        description="The unit by header, or by label in the quantity column. It overrides the file.",
    )
    meters: dict[_Name, _Name] = Field(
        default={}, description="The load or element of each meter. Meters of one load are summed."
    )
    ignore: tuple[_Name, ...] = Field(
        default=(), description="Columns, meters and quantity labels to leave out."
    )
    cumulative: bool | None = Field(
        default=None,
        description="Whether energies are a register's running total, not the energy per interval.",
    )
    stamp: Literal["start", "end"] | None = Field(
        default=None,
        description="The end of its interval that a stamp marks. Default: start, unless the file tells.",
    )
    timezone: str | None = Field(
        default=None,
        description="The zone of stamps without an offset, and of the result, such as Europe/London.",
    )
    clock_change: Literal["refuse", "order", "drop"] = Field(
        default="refuse",
        description="Stamps that a daylight-saving change leaves unclear. order: of two equal stamps the "
        "upper is the earlier. drop: leave them out.",
    )
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(
        default=None, description="The order of day, month and year in dates such as 03/04/2017."
    )
    interval_minutes: int | None = Field(
        default=None,
        ge=1,
        le=1440,
        description="The interval that one reading covers. Default: from the stamps.",
    )
    step_minutes: int | None = Field(
        default=None, ge=1, le=1440, description="Average to this step; a step that lacks a part is missing."
    )
    off_step: Literal["refuse", "drop"] = Field(
        default="refuse", description="What to do with readings stamped between the regular steps."
    )
    duplicates: Literal["refuse", "first", "last", "mean", "drop"] = Field(
        default="refuse", description="What to do with different values for one meter and time."
    )
    missing: tuple[_Name, ...] = Field(
        default=(),
        description="Marks for no value, such as -9999, besides blanks, Null, NaN, N/A and their like.",
    )
    decimal: Literal[".", ","] | None = Field(default=None, description="The decimal mark.")
    delimiter: str | None = Field(
        default=None, pattern=r"^[\t -!#-~]$", description="The mark between CSV fields."
    )
    encoding: str | None = Field(
        default=None,
        description="The text encoding. Default: by byte-order mark, else UTF-8 or Windows-1252.",
    )
    sheet: str | tuple[str, ...] | None = Field(
        default=None, description="The sheet or sheets of a workbook."
    )

    @field_validator("layout", "stamp", "clock_change", "date_order", "off_step", "duplicates", mode="before")
    @classmethod
    def _any_case(cls, choice: object) -> object:
        return as_name(choice) if isinstance(choice, str) else choice

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        try:
            return name if name is None else ZoneInfo(name).key
        except (KeyError, ValueError, OSError):
            zones = {zone.lower(): zone for zone in sorted(available_timezones())}
        if zone := zones.get(str(name).strip().lower()):
            return zone
        raise ValueError(f"unknown time zone '{name}'. {suggest(str(name), zones.values())}")

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            io.TextIOWrapper(io.BytesIO(), encoding="utf-8" if name is None else name)
        except LookupError:
            raise ValueError(f"unknown encoding '{name}'. Use a name such as utf-8, cp1251 or gbk.") from None
        return name

    @field_validator("interval_minutes", "step_minutes")
    @classmethod
    def _divides_a_day(cls, minutes: int | None) -> int | None:
        if minutes and 1440 % minutes:
            raise ValueError(f"{minutes} minutes do not divide a day. Use 5, 10, 15, 30 or 60, for example.")
        return minutes
