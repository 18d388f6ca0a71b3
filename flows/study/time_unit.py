"""The unit of time of a ready table whose times come from two dates."""

from ...common.user_errors import InputError
from ...intake.settings import TableSettings
from ...model.mixture.settings import ModelSettings


def with_time_unit(settings: ModelSettings, table: TableSettings) -> ModelSettings:
    """Set the unit to days if the table has `ended`, and refuse any other unit."""
    if table.ended is None:
        return settings
    if settings.time_unit and settings.days_a_unit(table.time) != 1:
        raise InputError(
            f"The setting 'ended' gives the time in days, but time_unit is '{settings.time_unit}'. Remove time_unit."
        )
    return settings.model_copy(update={"time_unit": "days"})
