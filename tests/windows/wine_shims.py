"""Makes up for what Wine 8 lacks. .ci/windows loads it into every Python process that it starts.

Nothing here is needed on Windows itself, and nothing here touches ledctl.
"""

import _winapi
import os
import sys


def _comports(include_links=False):
    """The one port that a test names, as a port on the mainboard: it has no USB IDs."""
    from serial.tools.list_ports_common import ListPortInfo

    name = os.environ.get("WINE_LISTED_PORT")
    return [ListPortInfo(name, skip_link_detection=True)] if name else []


# pyserial's own list needs CM_MapCrToWin32Err, and fails at import without it.
_port_list = type(sys)("serial.tools.list_ports_windows")
_port_list.comports = _comports
sys.modules[_port_list.__name__] = _port_list


ERROR_INTERNAL_ERROR = 1359
_create_process = _winapi.CreateProcess


def _create_process_or_try_again(*arguments):
    """Now and then Wine itself fails to start a process, before any of its program has run."""
    try:
        return _create_process(*arguments)
    except OSError as error:
        if error.winerror != ERROR_INTERNAL_ERROR:
            raise
    return _create_process(*arguments)


_winapi.CreateProcess = _create_process_or_try_again
