"""Brings up the loopback of a new network namespace, and then becomes the given command."""

import ctypes
import fcntl
import os
import socket
import struct
import sys

SIOCSIFFLAGS, IFF_UP = 0x8914, 1
PR_CAP_AMBIENT, CLEAR_ALL = 47, 4

with socket.socket() as handle:
    fcntl.ioctl(handle, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
# Only that step needed the namespace's capabilities. The apps run without, as a user runs them.
ctypes.CDLL(None).prctl(*map(ctypes.c_ulong, (PR_CAP_AMBIENT, CLEAR_ALL, 0, 0, 0)))
os.execv(sys.argv[1], sys.argv[1:])
