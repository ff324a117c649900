import json
import re

import pytest
from fastapi import FastAPI
from fastapi.openapi.models import OpenAPI
from fastapi.responses import FileResponse
from starlette.testclient import TestClient

from signgate import ConfigurationError, Key, SignatureMiddleware
from signgate.fastapi import SignedRouter, document_security
from signgate.guide.traits import with_sample_expectations
from tests.fastapi.scoped import scoped_app
from tests.guide.schemes import EVERY, FULL_OF_MARKUP
from tests.support.servers import ROOT


def shop(scheme, swagger_signer=False, **options):
    app = FastAPI()
    app.post("/pay", description="Pays.")(lambda order: "paid")
    app.get("/pay")(list)
    options = {"store_url": "memory://", "authorities": ["internal.test"]} | options
    app.add_middleware(SignatureMiddleware, scheme=EVERY.get(scheme, scheme), **options)
    document_security(app, swagger_signer=swagger_signer)
    return app


def headers_of(operation):
    return [one["name"] for one in operation.get("parameters", ()) if one["in"] == "header"]


def test_the_recipe_is_in_the_document_and_the_servers_hosts_are_not():
    document = shop("rfc9421").openapi()
    pay = document["paths"]["/pay"]
    assert pay["post"]["security"] == [{"rfc9421.Signature-Input": [], "rfc9421.Signature": []}]
    steps = document["components"]["securitySchemes"]["rfc9421.Signature"]["description"]
    assert "Content-Digest: sha-256=:{hash}:" in steps
    assert '"@authority": api.example.com' in steps
    assert headers_of(pay["post"]) == ["Idempotency-Key", "On-Behalf-Of", "Content-Digest"]
    assert headers_of(pay["get"]) == ["On-Behalf-Of"]
    assert "bad_content_hash" in pay["post"]["responses"]["401"]["description"]
    assert ("409" in pay["post"]["responses"], "409" in pay["get"]["responses"]) == (True, False)
    assert "internal.test" not in json.dumps(document)
    assert "x-signgate" not in document


def test_a_signed_header_of_the_callers_is_a_parameter():
    assert "x-tenant" in headers_of(shop("picky").openapi()["paths"]["/pay"]["get"])
    assert headers_of(shop("ledger").openapi()["paths"]["/pay"]["get"]) == []


def test_credentials_in_the_query_or_the_body_never_look_like_an_open_route():
    document = shop("binance").openapi()
    (required,) = document["paths"]["/pay"]["get"]["security"]
    places = {name: document["components"]["securitySchemes"][name]["in"] for name in required}
    assert places == {
        "binance.X-MBX-APIKEY": "header",
        "binance.timestamp": "query",
        "binance.signature": "query",
    }
    operation = shop("mailgun").openapi()["paths"]["/pay"]["post"]
    assert "security" not in operation
    assert operation["description"].startswith("Pays.\n\n**The body carries a signature")
    twilio = shop("twilio").openapi()["paths"]["/pay"]["post"]
    assert twilio["security"] == [{"twilio.X-Twilio-Signature": []}]


@pytest.mark.full
@pytest.mark.parametrize("name", EVERY)
def test_every_scheme_gives_a_valid_document_with_its_steps(name):
    document = shop(with_sample_expectations(EVERY[name]), swagger_signer=True).openapi()
    OpenAPI.model_validate(document)
    del document["x-signgate"]
    assert "The request, as it is sent" in json.dumps(document)
    assert {} not in document["paths"]["/pay"]["post"].get("security", [])


def test_the_page_is_the_same_whatever_the_scheme(caplog):
    exempt = {"exempt": ["/docs", "/openapi.json"]}
    plain = TestClient(shop("fluxa", **exempt)).get("/docs")
    pages = [
        TestClient(shop(one, True, **exempt)).get("/docs") for one in ("fluxa", FULL_OF_MARKUP)
    ]
    assert pages[0].text == pages[1].text
    assert int(pages[0].headers["content-length"]) == len(pages[0].content)
    before, _, rest = pages[0].text.partition("<script>(() =>")
    assert before + rest.partition("</script>\n")[2] == plain.text
    assert "Swagger" not in caplog.text


def test_a_protected_page_stays_protected_and_the_log_says_what_to_do(caplog):
    assert TestClient(shop("fluxa", True)).get("/docs").status_code == 401
    assert "Add /docs and /openapi.json to exempt" in caplog.text


def test_a_page_from_a_file_gets_the_signer_once(tmp_path):
    (tmp_path / "docs.html").write_text("<p>é</p><SCRIPT src=a></SCRIPT><script src=b></script>")
    app = FastAPI(docs_url=None)
    with pytest.raises(ConfigurationError, match="no Swagger UI page"):
        document_security(app, swagger_signer=True)
    with pytest.raises(ConfigurationError, match="no Swagger UI page at /try"):
        document_security(app, swagger_signer="/try")
    app.get("/try")(lambda: FileResponse(tmp_path / "docs.html"))
    for _ in range(2):
        document_security(app, swagger_signer="/try")
    text = TestClient(app).get("/try").text
    assert text.startswith("<p>é</p><script>")
    assert text.count("function signerFor") == 1


def test_it_shows_what_protected_routes_demand():
    app = scoped_app(scheme="fwallet", require_idempotency_key=["POST /v1/pay/{id}"])
    document_security(app)
    document = app.openapi()
    assert app.openapi() == document
    pay, health = document["paths"]["/v1/pay/{order}"]["post"], document["paths"]["/health"]["get"]
    signed, bearer = pay["security"]
    assert (signed["fwallet.X-FWallet-Signature"], len(signed), bearer) == (
        ["write"],
        5,
        {"fwallet.X-API-Key": ["write"]},
    )
    assert set(signed) < set(document["components"]["securitySchemes"])
    assert "INVALID_REQUEST_SIGNATURE" in pay["responses"]["401"]["description"]
    assert "INSUFFICIENT_SCOPE" in pay["responses"]["403"]["description"]
    assert (pay["parameters"][-1]["name"], pay["parameters"][-1]["required"]) == (
        "Idempotency-Key",
        True,
    )
    assert len(document["paths"]["/signed"]["get"]["security"]) == 1
    assert ("security" in health, list(health["responses"])) == (False, ["200"])


def test_a_wrapped_app_and_a_defined_scheme():
    app = scoped_app()
    document_security(app, SignatureMiddleware(app, scheme=ROOT / "examples/schemes/ledger.toml"))
    operation = app.openapi()["paths"]["/health"]["get"]
    assert operation["security"] == [{"ledger.Authorization": []}]
    assert operation["responses"]["401"]["content"]["application/json"]["example"]["ok"] is False


def test_a_mounted_app():
    outer, inner = FastAPI(), scoped_app()
    outer.mount("/api", inner)
    document_security(
        inner, SignatureMiddleware(outer, scheme="fluxa", exempt=["/health", "/api/signed"])
    )
    paths = inner.openapi()["paths"]
    assert ["security" in paths[one]["get"] for one in ("/health", "/signed")] == [True, False]


def refusals(operation):
    said = " ".join(one["description"] for one in operation["responses"].values())
    return {
        code
        for found in re.findall(r"Refused: (\w+(?:, \w+)*)", said)
        for code in found.split(", ")
    }


def routed(router):
    app = FastAPI()
    router.post("/hook")(list)
    app.include_router(router)
    document_security(app)
    return app.openapi()["paths"]["/hook"]["post"]


def test_a_webhook_lists_only_what_its_scheme_and_keys_can_answer():
    usual = {"malformed_request", "missing_auth", "bad_signature", "replayed_request"}
    usual |= {"body_timeout", "body_too_large", "target_too_long", "store_unavailable"}
    github = usual | {"idempotency_in_progress"}
    assert refusals(routed(SignedRouter("github", "s"))) == github
    assert refusals(routed(SignedRouter("stripe", "s"))) == usual | {
        "bad_timestamp",
        "stale_request",
    }
    assert refusals(routed(SignedRouter("github", "s", replay="off"))) == usual - {
        "replayed_request"
    }
    limited = SignedRouter("github", keys=[Key("k", "s", allowed_ips=["192.0.2.1"])])
    assert refusals(routed(limited)) == github | {"invalid_key", "ip_not_allowed"}
    of_any_key = {
        "invalid_key",
        "revoked_key",
        "ip_not_allowed",
        "origin_not_allowed",
        "rate_limited",
    }
    asked = SignedRouter("github", keys={}.get, key_id_from="header:X-Tenant")
    assert refusals(routed(asked)) == github | of_any_key
    assert refusals(routed(SignedRouter("github"))) == github | of_any_key | {"master_key_mismatch"}
    fetching = refusals(routed(SignedRouter("amazon-sns", expect={"topic_arn": "arn"})))
    assert fetching - github == {
        *("bad_timestamp", "stale_request", "invalid_key", "wrong_receiver", "key_unavailable")
    }


def test_a_read_lists_nothing_of_bodies_or_writes():
    pay = shop("fluxa").openapi()["paths"]["/pay"]
    assert refusals(pay["post"]) - refusals(pay["get"]) == {
        *("replayed_request", "body_timeout", "body_too_large", "idempotency_conflict"),
        *("idempotency_in_progress", "idempotency_outcome_unknown"),
        "idempotency_response_unavailable",
        "insufficient_scope",
    }
    read = shop("rfc9421").openapi()["paths"]["/pay"]["get"]
    assert refusals(read) > {"replayed_request", "bad_content_hash"}


def test_the_body_of_a_refusal_is_shown_once_and_beside_the_apps_own():
    responses = shop("rfc9421").openapi()["paths"]["/pay"]["post"]["responses"]
    assert [status for status in responses if "content" in responses[status]] == [
        "200",
        "422",
        "401",
    ]
    assert len(responses["422"]["content"]["application/json"]["schema"]["anyOf"]) == 2


@pytest.mark.parametrize("name", ["rfc9421", "ripllo"])
def test_on_behalf_of_can_be_left_out(name):
    def mentions(**options):
        return re.findall("(?i)behalf|:admin", json.dumps(shop(name, True, **options).openapi()))

    assert mentions()
    assert mentions(document_on_behalf_of=False) == []
