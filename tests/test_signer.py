"""The signer's adapters and `signgate request`, against a real server."""

import hashlib
import io
import json
import subprocess
from pathlib import Path

import httpx
import httpx2
import pytest
import requests

from signgate import ConfigurationError
from signgate.signer import Signer
from tests.support.calls import KEY
from tests.support.servers import AppServer, free_port

SIGNER = Signer("fwallet", key_id=KEY.id, secret=KEY.secret)


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with AppServer(
        tmp_path_factory.mktemp("signer"), "tests.support.apps:listed_shop", scheme="fwallet"
    ) as server:
        yield server.url


def received(answer):
    return answer.json()["data"]["sha256"]


def sha256(data):
    return hashlib.sha256(data).hexdigest()


@pytest.mark.full
@pytest.mark.parametrize("package", [httpx, httpx2])
async def test_httpx(url, package):
    async def pieces():
        yield b"a"
        yield b"b"

    auth = getattr(SIGNER, f"{package.__name__}_auth")()
    with package.Client(auth=auth) as client:
        request = client.build_request(
            "POST", f"{url}/café x", params={"q": "a b~*"}, json={"é": 1}
        )
        assert [received(client.send(request)) for _ in range(2)] == [sha256(request.content)] * 2
        assert client.post(f"{url}/api/v1/uploads/image", files={"file": b"x"}).json()["data"] == {
            "content": "x"
        }
    async with package.AsyncClient(auth=auth) as client:
        assert received(await client.post(f"{url}/a", content=pieces())) == sha256(b"ab")


@pytest.mark.full
@pytest.mark.parametrize(
    "data", ["é", b"\xc3\xa9", io.BytesIO("é".encode()), iter([b"\xc3", b"\xa9"])]
)
def test_requests(url, data):
    answer = requests.post(
        f"{url}/café x", params={"q": "a b"}, data=data, auth=SIGNER.requests_auth()
    )
    assert received(answer) == sha256("é".encode())


@pytest.mark.full
def test_requests_with_a_target_that_urllib3_rewrites(tmp_path):
    auth = Signer("fluxa", key_id=KEY.id, secret=KEY.secret).requests_auth()
    with AppServer(tmp_path, "tests.support.apps:listed_shop", scheme="fluxa") as server:
        for query in ("f[a]=1", "x=%2f", "x=%zz&y=%20"):
            assert requests.get(f"{server.url}/a[1]", params=query, auth=auth).status_code == 200


@pytest.mark.full
def test_a_redirect_is_signed_afresh_but_only_within_the_origin(url):
    elsewhere = url.replace("127.0.0.1", "localhost")
    there_and_back = f"{elsewhere}/public/redirect?to={url}/a"
    for target, status in ((f"{url}/a", 200), (f"{elsewhere}/a", 401), (there_and_back, 401)):
        options = {"params": {"to": target}, "json": {}}
        assert (
            requests.post(f"{url}/redirect", auth=SIGNER.requests_auth(), **options).status_code
            == status
        )
        assert (
            httpx.post(
                f"{url}/redirect", auth=SIGNER.httpx_auth(), follow_redirects=True, **options
            ).status_code
            == status
        )


def test_the_signer_hides_its_secret_and_names_mistakes():
    assert KEY.secret not in repr(SIGNER) + repr(SIGNER.requests_auth())
    with pytest.raises(ConfigurationError, match="Percent-encode"):
        SIGNER.sign("GET", "/café")
    with pytest.raises(ConfigurationError, match="key_id"):
        Signer("fluxa", key_id="é\n", secret="s")
    with pytest.raises(ConfigurationError, match="on_behalf_of"):
        Signer("fluxa", key_id="k", secret="s", on_behalf_of="acc_1")


@pytest.mark.full
def test_the_request_command(url, cli):
    call = (
        "request",
        "post",
        f"{url}/a b?x=é",
        "--scheme=fwallet",
        f"--key-id={KEY.id}",
        "-d",
        '{"a": 1}',
    )
    prompted = cli(*call, "-H", "Idempotency-Key: k", input=KEY.secret + "\n")
    seen = json.loads(prompted.stdout)["data"]
    assert (seen["sha256"], seen["idempotency_key"]) == (sha256(b'{"a": 1}'), "k")
    assert KEY.secret not in prompted.output
    assert "Idempotent-Replayed" not in prompted.stderr
    again = cli(*call, "-H", "Idempotency-Key: k", secret=KEY.secret)
    assert "200 OK (Idempotent-Replayed)" in again.stderr
    assert cli(*call, secret="wrong").exit_code == 1
    assert (
        "no answer"
        in cli("request", "GET", f"http://127.0.0.1:{free_port()}", *call[3:5], secret="s").output
    )


@pytest.mark.full
def test_the_printed_curl_is_safely_quoted_and_works(url, cli):
    body = 'it\'s $(touch pwned) `touch pwned`\n"é" \\'
    arguments = ("PUT", f"{url}/a/../b?x[]=1&y='", "--scheme=fwallet", "-d", body, "--curl")
    command = cli("request", *arguments, key_id=KEY.id, secret=KEY.secret).stdout
    assert cli("explain", "--scheme=fwallet", input=command, secret=KEY.secret).exit_code == 0
    assert json.loads(subprocess.check_output(["sh", "-c", command]))["data"]["sha256"] == sha256(
        body.encode()
    )
    assert KEY.secret not in command
    assert not Path("pwned").exists()
