"""Starts the merchant API, mints keys, and sends it real requests.

With --serve it stays up instead, and prints a curl call that works.
"""

import argparse
import http.client
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from signgate.signer import Signer

PATH = "/api/v1/discount-codes"
BODY = b'{"code":"SPRING","percent":10}'


def signgate(*arguments, stdin="", **variables):
    command = [sys.executable, "-m", "signgate", *arguments]
    env = os.environ | variables
    done = subprocess.run(command, input=stdin, capture_output=True, text=True, env=env)
    if done.returncode:
        sys.exit(done.stderr)
    return done.stdout


def mint(account, *scopes):
    options = [f"--scope={scope}" for scope in scopes]
    key = json.loads(
        signgate("keys", "create", "--scheme=rfc9421", f"--account={account}", *options, "--json")
    )
    print(f"Minted {key['id']} for {account}, with scopes: {', '.join(scopes)}")
    return key


def send(port, method, path, body=None, headers=None):
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=10)) as connection:
        connection.request(
            method, path, body, {"Content-Type": "application/json", **(headers or {})}
        )
        response = connection.getresponse()
        return response.status, json.load(response)


@contextmanager
def running_api(port):
    try:
        with socket.create_server(("127.0.0.1", port)) as probe:
            port = probe.getsockname()[1]
    except OSError as error:
        sys.exit(f"Port {port} is not free ({error.strerror}). Try: make serve PORT=8001")
    os.environ["SIGNGATE_AUTHORITIES"] = f"127.0.0.1:{port}"
    options = [
        "--app-dir",
        str(Path(__file__).parent),
        "--port",
        str(port),
        "--log-level=warning",
        "--no-proxy-headers",
    ]
    server = subprocess.Popen([sys.executable, "-m", "uvicorn", "merchant_api:app", *options])
    try:
        for _ in range(300):
            with suppress(OSError):
                send(port, "GET", "/health")
                break
            if server.poll() is not None:
                sys.exit("The example API did not start.")
            time.sleep(0.1)
        yield port, server
    finally:
        server.terminate()
        server.wait()


def show_requests(port):
    merchant = mint("acc_bakery", "write")
    partner = mint("acc_platform", "write", "platform:admin")

    def sign(key, **options):
        signer = Signer("rfc9421", key_id=key["id"], secret=key["secret"], **options)
        return signer.sign("POST", f"http://127.0.0.1:{port}{PATH}", BODY)

    signed = sign(merchant)
    cases = [
        ("Accepted: a signed request", 201, BODY, signed),
        ("Tampered: 10 percent changed to 99", 401, BODY.replace(b"10", b"99"), signed),
        ("Replayed: the first request again", 401, BODY, signed),
        (
            "Stale: signed ten minutes ago",
            401,
            BODY,
            sign(merchant, clock=lambda: time.time() - 600),
        ),
        ("A partner acting for a merchant", 201, BODY, sign(partner, on_behalf_of="acc_books")),
        ("A merchant trying the same", 403, BODY, sign(merchant, on_behalf_of="acc_books")),
    ]
    for title, expected, body, headers in cases:
        show(title, expected, *send(port, "POST", PATH, body, headers))


def deliver(port, scheme, secret, path, event):
    return send(port, "POST", path, event, Signer(scheme, secret=secret).sign("POST", path, event))


def store_webhook_secrets():
    signgate("keys", "create", "--scheme=stripe", "--ask-secret", stdin="whsec_example")
    rows = "id,secret,account\nbakery,flour-and-water,acc_bakery\nbooks,ink-and-paper,acc_books\n"
    signgate("keys", "import", "-", "--scheme=github", stdin=rows)


def show_webhook(port):
    for title, expected, secret in [
        ("A webhook from Stripe", 200, "whsec_example"),
        ("The same from someone without the secret", 401, "whsec_guess"),
    ]:
        event = b'{"type":"invoice.paid"}'
        show(title, expected, *deliver(port, "stripe", secret, "/webhooks/stripe", event))


def show_tenants(port):
    for title, expected, secret, tenant in [
        ("The bakery's GitHub webhook, on its own URL", 200, "flour-and-water", "bakery"),
        ("The bookshop's, through the same router", 200, "ink-and-paper", "books"),
        ("The bakery's secret on the bookshop's URL", 401, "flour-and-water", "books"),
    ]:
        path, event = f"/webhooks/github/{tenant}", b'{"action":"opened"}'
        show(title, expected, *deliver(port, "github", secret, path, event))


def show(title, expected, status, answer):
    print(f"\n{title}\n  {status} {json.dumps(answer.get('error') or answer['data'])}")
    if status != expected:
        sys.exit(f"Expected {expected}.")


def stay_up(port, server):
    key = mint("acc_bakery", "write", "keys:manage")
    url = f"http://127.0.0.1:{port}"
    call = ["request", "GET", f"{url}/api/v1/me", "--scheme=rfc9421", f"--key-id={key['id']}"]
    print(f"\nThe API is at {url}/docs. This call works once, within five minutes:\n")
    print(signgate(*call, "--curl", SIGNGATE_SECRET=key["secret"]))
    print(
        f"To sign another:\n\nSIGNGATE_SECRET={key['secret']} .venv/bin/signgate {' '.join(call)}"
    )
    print("\nCtrl-C stops the API.", flush=True)
    with suppress(KeyboardInterrupt):
        server.wait()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--serve", type=int, metavar="PORT")
    port = parser.parse_args().serve
    if port is not None:
        with running_api(port) as running:
            stay_up(*running)
        return
    with tempfile.TemporaryDirectory() as folder:
        os.environ["SIGNGATE_STORE_URL"] = f"sqlite:///{folder}/demo.db"
        store_webhook_secrets()
        with running_api(0) as (port, _):
            show_requests(port)
            show_webhook(port)
            show_tenants(port)


if __name__ == "__main__":
    main()
