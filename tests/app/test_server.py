"""The command and its server, over HTTP. Every request goes to a server that these tests start."""

import http.client
import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import closing
from urllib.parse import urlsplit

import pytest
from app_user import running_app
from click.testing import CliRunner
from starlette.exceptions import HTTPException

from errorstrata import limits
from errorstrata.app.uploads import Uploads
from errorstrata.cli import main

OATS = {"data": "example:oats", "typed": {"response": "yield", "treatments": "variety*nitrogen", "blocks": "block"}}


def connect(address):
    return closing(http.client.HTTPConnection(urlsplit(address).netloc, timeout=90))


def ask(address, path, body=None, **headers):
    """The status and text for a path that is absolute, or else under the token."""
    with connect(address) as connection:
        path = path if path.startswith("/") else urlsplit(address).path + path
        connection.request("GET" if body is None else "POST", path, body, headers)
        response = connection.getresponse()
        return response.status, response.read().decode()


def start_slow_fit(connection, address, slow_trial):
    key = ask(address, "upload", slow_trial)[1]
    choices = {"data": "slow.csv", "upload": key, "typed": {"response": "y", "treatments": "Entry", "blocks": "Block"}}
    connection.request("POST", f"{urlsplit(address).path}run/results?upload={key}", json.dumps(choices))
    response = connection.getresponse()
    assert "options" in json.loads(response.readline())["parts"]
    return response


def test_the_address_is_local_and_holds_a_long_token(address):
    assert urlsplit(address).hostname == "127.0.0.1" and len(urlsplit(address).path) > 30
    status, page = ask(address, "")
    assert status == 200 and "Bring your data" in page and "http" not in page


@pytest.mark.parametrize("path", ["/", "/wrong/", "/static/page.js", "/plan", "/upload", "/run/results", "/%C3%A9/"])
def test_a_request_without_the_token_is_refused(address, path):
    assert ask(address, path)[0] == ask(address, path, "{}")[0] == 403


def test_part_of_the_token_is_not_enough(address):
    assert ask(address, urlsplit(address).path[:-2] + "/")[0] == 403


@pytest.mark.parametrize("header", [{"Host": "other.invalid"}, {"Origin": "http://other.invalid"}, {"Origin": "null"}])
def test_another_host_or_origin_is_refused_even_with_the_token(address, header):
    assert ask(address, "", **header)[0] == ask(address, "upload", "a,b", **header)[0] == 403


def test_no_path_that_a_request_names_is_read(address, semicolon_file):
    typed = {"response": "Y", "treatments": "Whole", "blocks": ""}
    for choices in [{"data": str(semicolon_file)}, {**OATS, "options": {"data": str(semicolon_file)}}]:
        for task in ("data", "design", "results", "download"):
            answer = ask(address, f"run/{task}", json.dumps({**choices, "typed": typed, "format": "data"}))[1]
            assert "W1" not in answer and "Analysis of" not in answer and "QmxvY2s" not in answer
    assert ask(address, "static/../server.py")[0] == ask(address, "static/%2e%2e/server.py")[0] == 404


def test_an_upload_is_analysed_and_leaves_no_file(address, server_folder, semicolon_file):
    key = ask(address, "upload", semicolon_file.read_bytes())[1]
    choices = {"data": "trial.csv", "upload": key, "typed": {"response": "Y", "treatments": "Whole", "blocks": ""}}
    assert "Analysis of variance of Y" in ask(address, f"run/results?upload={key}", json.dumps(choices))[1]
    assert list(server_folder.iterdir()) == []


def test_a_file_past_the_limit_is_refused_before_any_of_it_is_sent(address):
    status, text = ask(address, "upload", b"", **{"Content-Length": str(limits.FILE_BYTES + 1)})
    assert status == 413 and f"{limits.FILE_BYTES:,}" in text


def test_a_body_of_unknown_length_is_refused_at_the_limit_and_not_at_its_end(address):
    with connect(address) as connection:
        connection.putrequest("POST", urlsplit(address).path + "run/data")
        connection.putheader("Transfer-Encoding", "chunked")
        connection.endheaders(b"%x\r\n%b" % (9_000_000, bytes(5_000_001)))
        assert connection.getresponse().status == 413


@pytest.mark.parametrize("body", ["", "[]", '{"roles": 3}', '{"unknown": 1}'])
def test_choices_that_cannot_be_read_get_a_message(address, body):
    assert set(json.loads(ask(address, "run/design", body)[1])) == {"failure"}


def test_a_forgotten_file_asks_to_be_chosen_again(address):
    status, text = ask(address, "run/data?upload=gone", "{}")
    assert status == 410 and "Choose it again" in text


def test_the_file_that_was_used_longest_ago_is_forgotten_first():
    uploads = Uploads(8)
    first, second = uploads.add(b"1111"), uploads.add(b"2222")
    uploads.get(first)
    uploads.add(b"3333")
    assert uploads.get(first) == b"1111"
    with pytest.raises(HTTPException):
        uploads.get(second)


def test_long_fits_hold_up_no_other_tab_and_end_when_their_page_leaves(address, slow_trial):
    # These are more fits than the server runs at once, so each must really have been stopped.
    for _ in range(5):
        with connect(address) as connection, start_slow_fit(connection, address, slow_trial):
            assert "block stratum" in ask(address, "run/design", json.dumps(OATS))[1]


@pytest.mark.skipif(os.name != "posix", reason="It sends a POSIX signal.")
def test_ctrl_c_ends_it_quietly_during_a_fit_and_each_start_has_a_new_token(address, tmp_path, slow_trial, capfd):
    with (
        running_app(tmp_path) as (app, other),
        connect(other) as connection,
        start_slow_fit(connection, other, slow_trial),
    ):
        assert urlsplit(other).path != urlsplit(address).path
        app.send_signal(signal.SIGINT)
        assert app.wait(10) == 0
        assert "http" not in app.stdout.read()
    assert "Traceback" not in capfd.readouterr().err


def test_a_port_in_use_is_refused_with_the_remedy():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = CliRunner().invoke(main, ["app", "--no-browser", "--port", str(taken.getsockname()[1])])
    assert result.exit_code == 2 and "--port 0" in result.output


def test_without_the_extra_the_command_says_how_to_install_it():
    code = "import sys; sys.modules['uvicorn'] = None; from errorstrata.cli import main; main(['app'])"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 2 and 'pip install "errorstrata[app]"' in result.stderr


def test_the_other_commands_do_not_import_the_server():
    code = "import sys, errorstrata.cli; print({'starlette', 'uvicorn', 'jinja2'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
