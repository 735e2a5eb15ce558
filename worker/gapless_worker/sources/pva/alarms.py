"""Turns a pvAccess alarm, whose status says only which layer raised it, into an EPICS alarm status."""

from gapless_common.alarms import FIRST_OWN_CODE, AlarmStatus

_RECORD = 3
# By pvAccess status: NONE, DEVICE, DRIVER, RECORD, DB, CONF, UNDEFINED, CLIENT.
_NEAREST = (
    AlarmStatus.NO_ALARM,
    AlarmStatus.STATE,
    AlarmStatus.COMM,
    AlarmStatus.SOFT,
    AlarmStatus.SOFT,
    AlarmStatus.SOFT,
    AlarmStatus.UDF,
    AlarmStatus.COMM,
)
_NAMED = {"HW_LIMIT_ALARM": AlarmStatus.HWLIMIT} | {
    name: status for status in AlarmStatus for name in (status.name, f"{status.name}_ALARM")
}


def alarm_of(status: int, message: str) -> tuple[int, str]:
    """The status to store, and the message unless it is only that status's name. An IOC names it, if it has no text."""
    if (named := _NAMED.get(message)) is not None:
        return int(named), ""
    # Base's text for a link that has failed.
    if status == _RECORD and message.startswith("field "):
        return int(AlarmStatus.LINK), message
    return int(_NEAREST[status]) if 0 <= status < len(_NEAREST) else FIRST_OWN_CODE + status % 2**31, message
