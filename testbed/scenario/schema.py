"""The keys of a scenario file."""

import re
from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from testbed.files import FileFormat

VERSION = 1
DEFAULT_METHODS = ("mle", "linear", "ann", "rvm-open", "rvm-closed", "joint")


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number, not true or false")
    return value


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _day(value: Any) -> Any:
    if isinstance(value, int | float):
        raise ValueError("write a date as year-month-day, such as 2017-06-01")
    return value


def _in_order(days: tuple[date, date]) -> tuple[date, date]:
    if days[1] < days[0]:
        raise ValueError(
            f"the period is empty, as it ends on {days[1]} before it starts on {days[0]}. Swap the dates"
        )
    return days


def _one_or_more_periods(value: Any) -> Any:
    flat = isinstance(value, list) and len(value) == 2 and not isinstance(value[0], list | tuple)
    return [value] if flat else value


def _known_version(version: int) -> int:
    if version != VERSION:
        raise ValueError(
            f"this dsse-testbed reads version {VERSION}. Upgrade it, or write version: {VERSION}"
        )
    return version


Version = Annotated[int, AfterValidator(_known_version)]
Name = Annotated[str, AfterValidator(lambda name: name.strip().lower())]
Names = Annotated[tuple[Name, ...], BeforeValidator(_listed)]
Number = Annotated[float, BeforeValidator(_not_a_flag)]
Count = Annotated[int, BeforeValidator(_not_a_flag), Field(ge=0)]
Share = Annotated[Number, Field(ge=0, le=1)]
Days = Annotated[
    tuple[Annotated[date, BeforeValidator(_day)], Annotated[date, BeforeValidator(_day)]],
    AfterValidator(_in_order),
]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", coerce_numbers_to_str=True, allow_inf_nan=False)


class Loads(Section):
    """What the customers really draw. Without `kw`, the loads are synthetic."""

    kw: str | None = Field(default=None, description="A file or folder of load profiles, one for each Load.")
    kvar: str | None = Field(
        default=None, description="The same for kvar. Default: each load's power factor, varied."
    )
    format: FileFormat = Field(
        default=FileFormat(), description="How to read those files, where they do not say."
    )
    assign: Literal["names", "random"] = Field(
        default="names",
        description="names: each profile is named after its load. random: deal the profiles out by the seed.",
    )
    scale: Annotated[Number, Field(gt=0)] = Field(
        default=1.0, description="A factor on every load, but on no generator."
    )
    history_days: Annotated[Count, Field(ge=2, le=7305)] | None = Field(
        default=None,
        description="Days of synthetic load before the first test day. Default: 365, less on a large feeder.",
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.kw is None and (self.kvar or self.assign != "names"):
            raise ValueError("kvar and assign need a file of kW. Add `kw`")
        if self.kw and self.history_days:
            raise ValueError(
                "history_days is for synthetic loads; a file's steps all train or test. Remove it"
            )
        return self


class Accuracy(Section):
    """Each meter's ± error as a share of its reading, taken as three standard deviations. 0 is exact."""

    power: Share = Field(default=0.01, description="Of smart meters' and flow meters' kW and kvar.")
    voltage: Share = Field(default=0.002, description="Of smart meters' voltage magnitudes.")
    pmu: Share = Field(default=0.0001, description="Of the PMU's magnitudes, and in radians of its angles.")


class Meters(Section):
    """What the utility measures."""

    penetration: Share | None = Field(
        default=None, description="The share of the customers that report live. Default: 0.35."
    )
    live: Names | None = Field(
        default=None, description="The customers that report live, in place of a penetration."
    )
    others: Literal["history", "late", "voltage", "bills"] = Field(
        default="history", description="What is known of the customers that are not live."
    )
    delay_hours: Annotated[Number, Field(ge=1, le=336)] = Field(
        default=24.0, description="How late a `late` reading is, at least."
    )
    batch_hours: Annotated[Count, Field(ge=1, le=168)] = Field(
        default=1, description="The hours between batches of late readings."
    )
    flow: Count | Names | None = Field(
        default=None,
        description="The lines with a flow meter, or how many to place. Default: by the feeder's size.",
    )
    accuracy: Accuracy = Accuracy()

    @model_validator(mode="after")
    def _one_choice(self) -> Self:
        if self.penetration is not None and self.live is not None:
            raise ValueError("both penetration and live say who reports. Remove one")
        return self


FaultKind = Literal[
    "noise", "spike", "zero", "stuck", "drift", "multiplier", "sign", "clock",
    "dropout", "outage", "stale_tap", "missing_tap", "impedance", "phase",
]  # fmt: skip


class Fault(Section):
    """Something that goes wrong with the readings, or with the estimator's model."""

    kind: FaultKind
    period: Literal["train", "test", "both"] = Field(
        default="test", description="When. A wrong model is wrong throughout."
    )
    share: Share | None = Field(
        default=None,
        description="Of the readings for noise, spike, zero, dropout and outage; of the meters or lines "
        "for the rest. Default: all, once `meters`, `lateral` or `meter_share` says which.",
    )
    size: Number | None = Field(
        default=None, description="How large; its meaning and default depend on the kind."
    )
    meters: Names | None = Field(
        default=None,
        description="Customers, lines, regulators, or the groups smart, flow and pmu. Default: smart.",
    )
    meter_share: Share = Field(default=1.0, description="Aim at only this share of those meters.")
    lateral: Name | None = Field(default=None, description="Aim at the smart meters that this line feeds.")
    window: Days | None = Field(default=None, description="The first and last day.")
    quantity: Literal["power", "voltage"] = Field(
        default="power", description="Which of a smart meter's values go wrong."
    )
    hours: Annotated[Number, Field(gt=0)] = Field(
        default=6.0, description="The mean length of an outage's bursts."
    )

    @model_validator(mode="after")
    def _aimed(self) -> Self:
        everywhere = self.kind in ("stale_tap", "missing_tap", "impedance")
        if self.share is None and not (self.meters or self.lateral or self.meter_share < 1 or everywhere):
            raise ValueError("the fault has no aim. Add `share`, `meters` or `lateral`")
        if self.size is not None and self.kind not in (
            "noise",
            "spike",
            "drift",
            "multiplier",
            "clock",
            "impedance",
        ):
            raise ValueError(f"a fault of kind {self.kind} has no size. Remove `size`")
        if self.kind == "impedance" and self.size is not None and self.size <= 0:
            raise ValueError("an impedance's size is a factor. Make it positive")
        if self.kind in ("impedance", "phase") and self.window:
            raise ValueError("a wrong model is wrong throughout. Remove `window`")
        return self


def _folder_name(label: str) -> str:
    reserved = r"truth|report\.html|metrics\.csv|run\.json|con|prn|aux|nul|com\d|lpt\d"
    if not re.fullmatch(r"\w([\w .+-]{0,58}[\w+-])?", label) or re.fullmatch(reserved, label, re.IGNORECASE):
        raise ValueError(
            f"'{label}' cannot name the method's folder. Use up to 60 letters, digits, spaces and _ . + -"
        )
    return label


class Method(Section):
    """A method, with its options."""

    name: Name
    label: Annotated[str, AfterValidator(_folder_name)] | None = Field(
        default=None, description="Its name in the results."
    )
    defence: bool | None = Field(
        default=None, description="Overrides the scenario's `defence` for this method."
    )
    robust: bool = Field(default=False, description="RVMs and joint: resist gross errors in the history.")
    experts: Literal["seasonal", "single", "winter", "spring", "summer", "autumn"] = Field(
        default="seasonal",
        description="RVMs: one for each season, one on all the history, or one season's alone.",
    )
    game: Literal["regret", "fixed-share", "off"] = Field(
        default="fixed-share", description="RVMs: how the weights learn online; the paper's rule is regret."
    )
    weights: Literal["offline", "uniform"] = Field(
        default="offline", description="RVMs: the weights that the game starts from."
    )
    variance: Literal["correlated", "independent"] = Field(
        default="correlated",
        description="RVMs: how the experts' variances combine; the paper's is independent.",
    )
    cycles: Annotated[Count, Field(ge=1, le=20)] = Field(
        default=3, description="RVMs: the most cycles of the inner loop."
    )
    candidates: Annotated[Count, Field(ge=2)] | None = Field(
        default=256, description="RVMs: rows offered as kernel centres; null for the paper's full basis."
    )
    regressor: str | None = Field(default=None, description="sklearn: the name of a scikit-learn regressor.")
    options: dict[str, Any] = Field(
        default={}, description="sklearn and plug-ins: arguments for the constructor."
    )

    @property
    def title(self) -> str:
        """The label; the leak diagnostic's always says that it is one."""
        label = self.label or (self.regressor if self.name == "sklearn" else None) or self.name
        return f"{label}-leak" if self.name == "rvm-leak" and "leak" not in label.lower() else label


def _named(value: Any) -> Any:
    return {"name": value} if isinstance(value, str) else value


class Scenario(Section):
    """An experiment: a feeder, its loads, its meters, what goes wrong, and the methods to compare."""

    version: Version = Field(default=VERSION, description="Of the file format.")
    seed: Annotated[Count, Field(lt=2**32)] = Field(default=0, description="Of every random draw.")
    feeder: str = Field(
        description="An OpenDSS master file, relative to this file, or a bundled feeder's name."
    )
    network: Literal["full", "primary"] = Field(
        default="full",
        description="primary: the estimator knows no service transformers or secondaries, as in the paper.",
    )
    loads: Loads = Loads()
    test: Annotated[tuple[Days, ...], BeforeValidator(_one_or_more_periods), Field(min_length=1)] | None = (
        Field(default=None, description="Periods of whole days, ends included. All other steps train.")
    )
    meters: Meters = Meters()
    faults: tuple[Fault, ...] = ()
    defence: bool = Field(default=True, description="Test the live readings, and reject the bad ones.")
    methods: Annotated[
        tuple[Annotated[Method, BeforeValidator(_named, json_schema_input_type=str | Method)], ...],
        BeforeValidator(_listed),
        Field(min_length=1),
    ] = tuple(Method.model_validate({"name": name}) for name in DEFAULT_METHODS)
