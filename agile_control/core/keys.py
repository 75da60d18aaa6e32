"""How a configuration section and its keys are declared."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Vector3 = tuple[float, float, float]
Positive3 = tuple[Positive, Positive, Positive]
NonNegative3 = tuple[NonNegative, NonNegative, NonNegative]


class Section(BaseModel):
    """An immutable group of keys that refuses unknown ones."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def key(default: Any, unit: str, description: str, **bounds: float) -> Any:
    """Declare a key. `bounds` are pydantic's: gt, ge, lt, le."""
    options: dict[str, Any] = {"json_schema_extra": {"unit": unit}, **bounds}
    return Field(default, description=description, **options)
