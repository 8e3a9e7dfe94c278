"""The paper's method: seasonal RVMs, weighed by a repeated game, in an open or a closed loop with BCSE.

Stages I and II are in ``offline``, and III to VIII in ``online``.
"""

from functools import partial
from typing import Annotated, Literal

from pydantic import Field

from estimator.methods.base import MethodDefinition, Trainer
from estimator.methods.clean_history import RobustOption
from estimator.methods.seasonal_rvm.offline import train
from estimator.methods.seasonal_rvm.online import RvmSettings


class RvmOptions(RobustOption):
    experts: Literal["seasonal", "single", "winter", "spring", "summer", "autumn"] = Field(
        default="seasonal",
        description="Train an RVM for each season, a single one on all the history, or one season's alone.",
    )
    game: Literal["regret", "fixed-share", "off"] = Field(
        default="fixed-share", description="The experts' weights learn by this rule; the paper's is regret."
    )
    weights: Literal["offline", "uniform"] = Field(
        default="offline", description="The game starts from these weights."
    )
    variance: Literal["correlated", "independent"] = Field(
        default="correlated",
        description="The experts' errors are combined as this; the paper takes them as independent.",
    )
    cycles: Annotated[int, Field(ge=1, le=20)] = Field(
        default=3, description="The inner loop stops after at most this many cycles."
    )
    candidates: Annotated[int, Field(ge=2)] | None = Field(
        default=256,
        description="This many rows are offered as kernel centres; null offers all, as the paper does.",
    )


def _trainer(options: RvmOptions, closed: bool, leak: bool = False) -> Trainer:
    return partial(train, options=RvmSettings(**options.model_dump()), closed=closed, leak=leak)


OPEN_LOOP = MethodDefinition(
    "rvm-open", partial(_trainer, closed=False), RvmOptions, default=True, in_processes=True
)
CLOSED_LOOP = MethodDefinition(
    "rvm-closed", partial(_trainer, closed=True), RvmOptions, default=True, in_processes=True
)
LEAK = MethodDefinition(
    "rvm-leak", partial(_trainer, closed=True, leak=True), RvmOptions, leak=True, in_processes=True
)
