"""Starts JupyterLab on the loopback address, checks its token, and executes a demo's notebook."""

import secrets
import subprocess
import time
from pathlib import Path
from urllib.error import HTTPError, URLError
from urllib.request import ProxyHandler, build_opener

ADDRESS, TOKEN = "http://127.0.0.1:8899", secrets.token_hex(16)


def status(path: str) -> int | None:
    try:
        return build_opener(ProxyHandler({})).open(ADDRESS + path, timeout=10).status
    except HTTPError as error:
        return error.code
    except URLError:
        return None


options = ["--no-browser", "--port=8899", "--port-retries=0", f"--IdentityProvider.token={TOKEN}"]
with subprocess.Popen(["jupyter", "lab", *options], stderr=subprocess.DEVNULL) as server:
    try:
        deadline = time.monotonic() + 60
        while status("/api") is None and time.monotonic() < deadline:
            time.sleep(0.5)
        assert status("/api/contents") == 403
        assert status(f"/lab?token={TOKEN}") == 200
    finally:
        server.terminate()

notebook = Path(__file__).parent.parent / "demos" / "first_solve.ipynb"
execute = ["jupyter", "nbconvert", "--execute", "--to=notebook", "--stdin", "--stdout"]
assert "image/png" in subprocess.check_output(execute, input=notebook.read_text("utf-8"), text=True)
print("JupyterLab asks for its token, and a notebook runs.")
