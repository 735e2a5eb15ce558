"""What a sample's `status` means, whichever protocol it came by.

A status below 256 is an EPICS alarm status. Any other is the protocol's own code, such as an OPC UA StatusCode.
"""

from enum import IntEnum

FIRST_OWN_CODE = 256


class AlarmStatus(IntEnum):
    """As numbered by EPICS Base's menuAlarmStat."""

    NO_ALARM = 0
    READ = 1
    WRITE = 2
    HIHI = 3
    HIGH = 4
    LOLO = 5
    LOW = 6
    STATE = 7
    COS = 8
    COMM = 9
    TIMEOUT = 10
    HWLIMIT = 11
    CALC = 12
    SCAN = 13
    LINK = 14
    SOFT = 15
    BAD_SUB = 16
    UDF = 17
    DISABLE = 18
    SIMM = 19
    READ_ACCESS = 20
    WRITE_ACCESS = 21
