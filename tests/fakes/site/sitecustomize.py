"""Gives every Python process that has this folder on its path the fake bus, instead of libusb."""

import functools
import os
import sys

if "FAKE_USB_BUS" in os.environ:
    import usb.backend.libusb1

    @functools.cache
    def _backend():
        sys.path.append(os.path.join(os.path.dirname(__file__), "..", ".."))
        from fakes.backend import remote

        return remote(os.environ["FAKE_USB_BUS"])

    usb.backend.libusb1.get_backend = lambda find_library=None: _backend()
