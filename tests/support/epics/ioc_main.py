"""The process behind ioc: EPICS Base's IOC, taking commands as lines of JSON until its input ends."""

import array
import ctypes
import json
import os
import sys
import time
from pathlib import Path

from epicscorelibs import ioc

EPICS_EPOCH = 631_152_000
DBR_DOUBLE = 10
# The first definition of a menu is the one that counts. This one adds three fast periods to those of Base.
SCANS = {"Passive": "Passive", "Event": "Event", "I_O_Intr": "I/O Intr"} | {
    f"{period}_second".replace(".", "_"): f"{period} second"
    for period in ("10", "5", "2", "1", ".5", ".2", ".1", ".05", ".02", ".01")
}


def boot(folder, protocol):
    menu = folder / "scans.dbd"
    choices = "".join(f'choice(menuScan{name}, "{scan}")\n' for name, scan in SCANS.items())
    menu.write_text(f"menu(menuScan) {{\n{choices}}}\n")
    ioc.iocshRegisterCommon()
    # With the default of 512 buckets, finding one of 90,000 records walks a long list.
    ioc.ioc("dbPvdTableSize 65536")
    ioc.dbLoadDatabase(bytes(menu), None, None)
    if (access := folder / "access.acf").exists():
        ioc.dbCore.asSetFilename(bytes(access))
    extras = {}
    if protocol == "pva":
        import pvxslibs.path

        extras = {
            "extra_dbd_load": [("pvxsIoc.dbd", pvxslibs.path.dbd_path)],
            "extra_dso_load": ["pvxslibs.lib.pvxsIoc"],
        }
    elif protocol == "qsrv":
        extras = {"extra_dbd_load": ioc.pva_dbd_load, "extra_dso_load": ioc.pva_dso_load}
    ioc.start_ioc(str(folder / "records.db"), **extras)


def shell(command):
    status = ioc.ioc(command)
    ctypes.CDLL(None).fflush(None)
    return status


def values(names):
    address, value, found = ctypes.create_string_buffer(256), ctypes.c_double(), {}
    for name in names:
        missing = ioc.dbCore.dbNameToAddr(name.encode(), address)
        if not missing and not ioc.dbCore.dbGetField(address, DBR_DOUBLE, ctypes.byref(value), None, None, None):
            found[name] = value.value
    return found


def ramp(name, count, first):
    address, elements = ctypes.create_string_buffer(256), array.array("d", range(first, first + count))
    pointer = ctypes.c_void_p(elements.buffer_info()[0] or ctypes.addressof(address))
    missing = ioc.dbCore.dbNameToAddr(name.encode(), address)
    return missing or ioc.dbCore.dbPutField(address, DBR_DOUBLE, pointer, ctypes.c_long(count))


def put_silently(name, number):
    address, value = ctypes.create_string_buffer(256), ctypes.c_double(number)
    missing = ioc.dbCore.dbNameToAddr(name.encode(), address)
    return missing or ioc.dbCore.dbPut(address, DBR_DOUBLE, ctypes.byref(value), ctypes.c_long(1))


def stamp(record, seconds, nanoseconds):
    address = (ctypes.c_void_p * 32)()
    if not (missing := ioc.dbCore.dbNameToAddr(f"{record}.TIME".encode(), address)):
        # The second member of a DBADDR points to the field.
        (ctypes.c_uint32 * 2).from_address(address[1])[:] = seconds - EPICS_EPOCH, nanoseconds
    return missing


def freeze(names):
    ioc.dbCore.scanPause()
    # A pass over the records may be under way.
    before, after = None, values(names)
    while before != after:
        time.sleep(0.2)
        before, after = after, values(names)
    return after


def thaw():
    ioc.dbCore.scanRun()


def main(folder, protocol, reply_descriptor):
    boot(Path(folder), protocol)
    commands = {command.__name__: command for command in (shell, values, put_silently, stamp, ramp, freeze, thaw)}
    replies = os.fdopen(int(reply_descriptor), "w", buffering=1)
    replies.write("null\n")
    for line in sys.stdin:
        command, *arguments = json.loads(line)
        replies.write(json.dumps(commands[command](*arguments)) + "\n")
    # An IOC's orderly exit waits for its clients' threads, and so for a client that a test has frozen.
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
