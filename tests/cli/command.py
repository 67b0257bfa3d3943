"""Run the installed command as a user would."""

import json
import signal
import subprocess
import sys

COMMAND = [sys.executable, "-m", "vc3ph"]


def vc3ph(*arguments, cwd, status=0):
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)], cwd=cwd, capture_output=True, encoding="utf-8"
    )
    assert done.returncode == status, done.stderr
    assert "--debug" in arguments or "Traceback" not in done.stderr
    return done


def vc3ph_json(*arguments, cwd, status=0):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    done = vc3ph(*arguments, "--json", cwd=cwd, status=status)
    return json.loads(done.stdout, parse_constant=refuse)


def heed_ctrl_c():
    """A child's `preexec_fn`: a shell starts background jobs with the signal ignored."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
