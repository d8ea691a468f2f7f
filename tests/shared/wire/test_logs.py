"""Logging is global to a process, so each test runs its own."""

import json
import subprocess
import sys

EMIT = """
log = get_logger("em_worker.example").bind(fit_id="abc")
log.debug("Detail.")
log.info("News.", count=2)
logging.getLogger("em_shared.kernels").info("Compiling %s.", "t")
logging.getLogger("numba").debug("Noise.")
try:
    raise KeyError("inner")
except KeyError:
    log.exception("Trouble.")
"""


def logged(setup):
    code = f"import logging\nfrom em_shared.logs import *\n{setup}\n{EMIT}"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout == ""
    return done.stderr


def test_the_library_alone_prints_nothing():
    assert logged("") == ""


def test_a_host_program_gets_the_events_and_their_fields():
    text = logged("logging.basicConfig(format='%(fit_id)s %(message)s')")
    assert text.startswith("abc Trouble.")


def test_text_has_one_line_an_event_however_often_it_is_configured():
    assert logged("configure_logging(); configure_logging()").splitlines() == [
        "News. [fit_id=abc count=2]",
        "Compiling t.",
        "Error: Trouble. [fit_id=abc]",
    ]


def test_quiet_json_keeps_the_errors():
    (event,) = map(json.loads, logged("configure_logging(True, 'json', False)").splitlines())
    assert (event["event"], event["level"], event["fit_id"]) == ("Trouble.", "error", "abc")


def test_debug_adds_details_and_tracebacks_but_not_other_libraries():
    text = logged("configure_logging(debug=True)")
    assert "Detail." in text
    assert "KeyError: 'inner'" in text
    assert "Noise." not in text
