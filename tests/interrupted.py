"""Start Python in another process, and stop it as Ctrl-C does."""

import signal
import subprocess
import sys
import time

import psutil


def python(*arguments, **options):
    """A process that reacts to Ctrl-C. Tests that run in the background would pass on an ignored SIGINT."""
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        **options,
    )


def assert_ctrl_c_stops(*arguments, once_it_says):
    """It must exit with code 130, print no traceback, and leave no child process running."""
    process = python(*arguments, stderr=subprocess.PIPE, text=True)
    try:
        assert any(once_it_says in line for line in process.stderr)
        time.sleep(0.1)  # so that the signal finds it in the work that it announced
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(signal.SIGINT)
        _, said = process.communicate(timeout=60)
    finally:
        process.kill()
    assert process.returncode == 130
    assert "Traceback" not in said
    assert not [child for child in children if child.is_running()]
