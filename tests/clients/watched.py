"""What the programs that watch a cluster share: its addresses, and waiting."""

import sys
import time

import psycopg

TOKEN = sys.argv[1]
URLS, PORTS = sys.argv[2::2], sys.argv[3::2]
eu, us, ap = (psycopg.connect(url, autocommit=True) for url in URLS)


def until(what, answer):
    end = time.monotonic() + 90
    while not (given := answer()):
        assert time.monotonic() < end, f"gave up waiting until {what}"
        time.sleep(0.1)
    return given
