"""The parts of a definition that reach beyond plain headers."""

import base64
import hashlib
import hmac
import json
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlencode

import pytest

from signgate import ConfigurationError, Scheme, preset
from signgate.errors import Refusal
from signgate.schemes.presets.loading import resolve_scheme
from tests.schemes.senders import FORM, HOST, JSON, SECRET, Sender, adyen_item, example
from tests.support.calls import NOW, Call

WEBHOOK = {
    "name": "hook",
    "signed": ["timestamp", "body"],
    "separator": ".",
    "unsigned": ["method", "path"],
    "query": "unsigned",
}


def mac(text, algorithm="sha256", secret=SECRET):
    return hmac.digest(secret.encode(), text.encode(), algorithm)


def b64(raw):
    return base64.b64encode(raw).decode()


@pytest.mark.parametrize("encoding", ["hex", "base64"])
@pytest.mark.parametrize(
    ("template", "sent"),
    [
        ("ts={timestamp};h1={signature}", "ts=T;h1=A;h1=B"),
        ("ts={timestamp};h1={signature}", "h1=A; h1=B; ts=T"),
        ("ts={timestamp};h1={signature}", "ts=T;h1=A,B"),
        ("ts={timestamp};h1={signature}", "ts=T;h1=A;B"),
        ("ts={timestamp};h1={signature}", "ts=T;h1=A h1=B"),
        ("t={timestamp},v1={signature}", "t=T,v1=A,B"),
        ("t={timestamp},v1={signature}", "t=T,v1=A;v1=B"),
        ("t={timestamp},v1={signature}", 't=T,v1="A B"'),
        ("t={timestamp}&s={signature}", "t=T&s=A&s=B"),
        ("{timestamp}.{signature}", "T.A,T.B"),
        ("{timestamp}:{signature}", "T:A,B"),
        ("v0={signature}", "v0=A,B"),
        ("v0={signature}", "v0=A, v0=B"),
        ("v0={signature}", "v0=A;v0=B;v1=00"),
        ("v1,{signature}", "v1,A v2,00 v1,B"),
        ("v1=:{signature}:", "v1=:A:, v1=:B:"),
        ("HMAC {signature}", "HMAC A B"),
        ("{signature}", "A,B"),
        ("{signature}", "A B"),
    ],
)
def test_several_signatures_however_they_are_joined(template, sent, encoding):
    headers = {"S": template} | ({} if "timestamp" in template else {"T": "{timestamp}"})
    one = Sender(Scheme(**WEBHOOK, headers=headers, several_signatures=True, encoding=encoding))
    encode = bytes.hex if encoding == "hex" else b64
    right, wrong = encode(mac(f"{NOW}.{{}}")), encode(mac("another"))

    def call(a, b):
        value = sent.replace("HMAC", "hmac").translate({84: str(NOW), 65: a, 66: b})
        return Call("POST", "/", b"{}", {"S": value, "T": str(NOW)})

    assert one.identity(call(right, wrong)) == one.identity(call(wrong, right)) is not None
    assert one.identity(call(wrong, wrong)) is None


@pytest.mark.parametrize("value", ["t=1,v1=;", 't=1,v1=" "', "t=1,v1=,", "t=1,t=1,v1=00"])
def test_no_list_of_signatures_passes_for_a_bearer_key(value):
    assert Sender("stripe").refusal(Call(headers={"Stripe-Signature": value})).reason == (
        "missing_auth"
    )


@pytest.mark.parametrize("separator", [", ", ";", "&"])
def test_quoted_values_with_spaces_in_any_order(separator):
    parameters = ['date="{timestamp}"', 'covers="a b"', 'mac="{signature}"']
    headers = {"Authorization": "Acme " + separator.join(parameters)}
    one = Sender(Scheme(**WEBHOOK, headers=headers, timestamp_format="http_date"))
    date = "Mon, 21 Sep 2026 14:13:20 GMT"
    sent = separator.join(parameters[::-1]).format(timestamp=date, signature=mac(date + ".").hex())
    assert one.accepts(Call(headers={"Authorization": f"acme {sent}"}))
    twice = Call(headers={"Authorization": f'Acme {sent}{separator}date="x"'})
    assert "more than once" in one.refusal(twice).message


@pytest.mark.parametrize(
    ("kind", "text", "seconds"),
    [
        ("unix_fractional", "1790000000.25", NOW + 0.25),
        ("unix_fractional", "1790000000", NOW),
        ("compact", "20260921T141320Z", NOW),
        ("compact", "20260921141320", NOW),
        ("unix_us", "1790000000250000", NOW + 0.25),
        *(("unix_fractional", text, None) for text in ("nan", "1e9", "01790000000", "1.", "-1")),
        *(("compact", text, None) for text in ("20261321T141320Z", "2026-09-21T14:13:20Z")),
    ],
)
def test_timestamps(kind, text, seconds):
    headers = {"T": "{timestamp}", "S": "{signature}"}
    one = Sender(Scheme(**WEBHOOK, headers=headers, timestamp_format=kind))
    call = Call(headers={"T": text, "S": "00"})
    if seconds is None:
        assert one.refusal(call).reason == "bad_timestamp"
    else:
        assert one.wire.parse(one.request(call)).timestamp == seconds


def test_a_lower_case_method_a_decoded_target_and_sha1():
    options = {"method_case": "lower", "decode_target": True, "algorithm": "sha1"}
    signed = {"signed": ["method", "url"], "unsigned": ["timestamp", "body"]}
    one = Sender(Scheme(name="a", headers={"S": "{signature}"}, **signed, **options))
    headers = {"S": mac(f"get\nhttps://{HOST}/a b?c=é", "sha1").hex()}
    assert one.accepts(Call("GET", "/a%20b?c=%c3%A9", headers=headers))
    assert "newline" in one.refusal(Call("GET", "/a%0A", headers=headers)).message
    sha256 = {"S": mac(f"get\nhttps://{HOST}/").hex()}
    assert not one.accepts(Call("GET", "/", headers=sha256))


def test_hubspot_decodes_twelve_characters_and_no_others():
    text = f"GEThttps://{HOST}/a?email=a@b:c%20d%26e{NOW}000"
    headers = {"X-HubSpot-Signature-v3": b64(mac(text)), "X-HubSpot-Request-Timestamp": f"{NOW}000"}
    assert Sender("hubspot").accepts(Call("GET", "/a?email=a%40b%3Ac%20d%26e", headers=headers))
    assert not Sender("hubspot").accepts(Call("GET", "/a?email=a%40b%3Ac%20d&e", headers=headers))


def test_the_host_of_a_url_comes_from_authorities():
    call = Sender("square").sign(body=b"{}").with_header("Host", "backend:8000")
    assert Sender("square").accepts(call)
    assert "authority" in Sender("square", hosts=[HOST, "b.test"]).refusal(call).message
    with pytest.raises(ConfigurationError, match="authorities: square needs"):
        Sender("square", hosts=[])


def twilio(url, pairs="", body=b"", headers=FORM):
    signature = b64(mac(url + pairs, "sha1"))
    return Call(
        "POST", "/" + url.split("/", 3)[3], body, headers | {"X-Twilio-Signature": signature}
    )


def test_twilio_with_or_without_the_port_and_with_repeated_names():
    assert Sender("twilio").accepts(twilio(f"https://{HOST}:443/a"))
    assert Sender("twilio", hosts=[f"{HOST}:8443"]).accepts(twilio(f"https://{HOST}/a"))
    assert not Sender("twilio").accepts(twilio(f"https://{HOST}:8443/a"))
    assert Sender("twilio").accepts(twilio(f"https://{HOST}/a", "B1a1a2", b"a=2&a=1&B=1&a=2"))


@pytest.mark.parametrize("signed", ["a=O'B+C", "a=O%27B+C", "a=O'B%20C", "a=O%27B%20C"])
def test_twilio_may_have_spelt_quotes_and_spaces_otherwise(signed):
    one, call = Sender("twilio"), twilio(f"https://{HOST}/a?{signed}")
    for sent in ("a=O'B+C", "a=O%27B+C", "a=O'B%20C", "a=O%27B%20C"):
        assert one.identity(call.but(target=f"/a?{sent}")) == one.identity(call)
    assert not one.accepts(call.but(target="/a?a=O'B%2BC"))


def test_a_url_may_have_been_registered_with_no_path():
    call = twilio(f"https://{HOST}/").with_header(
        "X-Twilio-Signature", b64(mac(f"https://{HOST}?a=b", "sha1"))
    )
    assert Sender("twilio").accepts(call.but(target="/?a=b"))
    assert not Sender("twilio").accepts(call.but(target="/x?a=b"))


def test_twilio_takes_no_body_that_the_signature_does_not_cover():
    one, url = Sender("twilio"), f"https://{HOST}/a"
    for kind in ("application/json", "multipart/form-data; boundary=x", ""):
        call = twilio(url, body=b'{"a":1}', headers={"Content-Type": kind})
        assert one.refusal(call).reason == "bad_content_hash"
    hashed = f"{url}?bodySHA256={hashlib.sha256(b'{}').hexdigest()}"
    assert one.accepts(twilio(hashed, body=b"{}", headers=JSON))
    assert one.refusal(twilio(hashed, body=b"a=1")).reason == "bad_content_hash"
    two_types = twilio(url, "a1", b"a=1").but(extra_lines=[("Content-Type", "text/plain")])
    assert "more than once" in one.refusal(two_types).message


def adyen(*items):
    return Sender("adyen-standard").sign(
        body=json.dumps({"notificationItems": items}).encode(), headers=JSON
    )


def with_items(call, change):
    items = change(json.loads(call.body)["notificationItems"])
    return call.but(body=json.dumps({"notificationItems": items}).encode())


def test_every_item_of_a_delivery_must_verify():
    one, call = Sender("adyen-standard"), adyen(adyen_item("A"), adyen_item("B"))
    assert one.identity(call) == one.identity(with_items(call, lambda items: items[::-1]))
    assert one.identity(call) != one.identity(adyen(adyen_item("A")))
    assert not one.accepts(call.but(body=call.body.replace(b'"B"', b'"C"')))
    for change, cause in (
        (lambda items: [*items, adyen_item("C")], "hmacSignature is missing"),
        (lambda items: [*items, items[0]], "more than once"),
        (lambda items: [*items, None], "hmacSignature is missing"),
        (lambda items: [*items, "text"], "other than an object"),
        (lambda items: [], "1 to 100"),
        (lambda items: items * 51, "1 to 100"),
        (lambda items: items[0], "must be a list"),
    ):
        assert cause in one.refusal(with_items(call, change)).message


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b'"value":1130', b'"value":1,"value":1130', "a name twice"),
        (b'"value":1130', b'"v\\u0061lue":1,"value":1130', "a name twice"),
        (b'"value":1130', b'"value":1130,"a":NaN', "not JSON"),
        (b'"value":1130', b'"value":[1130]', "a single value"),
        (b'"amount"', b'"eventCode":{"a":1},"amount"', "a single value"),
        (b'"amount"', b'"a":"\xff","amount"', "UTF-8"),
        (b'"amount"', b'"a":' + b"[" * 40 + b"]" * 40 + b',"amount"', "nested more than 32"),
        (b'"amount"', b'"a":' + b"[" * 100_000, "more than 20000"),
        (b'"amount"', b'"a":[' + b"{}," * 20_000 + b'1],"amount"', "more than 20000"),
    ],
    ids=lambda value: value[:24],
)
def test_json_is_read_within_bounds_and_one_way_only(old, new, cause):
    call = adyen(adyen_item())
    changed = call.but(body=call.body.replace(old, new))
    assert cause in Sender("adyen-standard").refusal(changed).message


def test_brackets_in_text_are_no_nesting():
    assert Sender("adyen-standard").accepts(adyen(adyen_item('\\"[{' * 50)))


def test_signed_json_cannot_be_relabelled_as_a_form():
    call = adyen(adyen_item(reason="&success=true&")).with_header(
        "Content-Type", FORM["Content-Type"]
    )
    assert "must be JSON" in Sender("adyen-standard").refusal(call).message


def test_mailgun_as_a_form_and_as_an_upload():
    one = Sender("mailgun")
    fields = {"timestamp": NOW, "token": "abc", "signature": mac(f"{NOW}abc").hex()}
    form = "&".join(f"{name}={value}" for name, value in fields.items()).encode()
    parts = (
        f'--x\r\nContent-Disposition: form-data; name="{n}"\r\n\r\n{v}\r\n'
        for n, v in fields.items()
    )
    upload = ("".join(parts) + "--x--\r\n").encode()
    multipart = {"Content-Type": 'multipart/form-data; boundary="x"'}
    assert one.accepts(Call("POST", "/", upload, multipart))
    assert one.accepts(Call("POST", "/", form, FORM))
    assert "more than once" in one.refusal(Call("POST", "/", form + b"&%74oken=b", FORM)).message
    assert "more than 1000" in one.refusal(Call("POST", "/", form + b"&a" * 999, FORM)).message
    assert "token is missing" in one.refusal(Call("POST", "/", b"timestamp=1", FORM)).message


@pytest.mark.parametrize("as_json", [True, False])
def test_a_mailgun_subaccounts_event_passes_under_either_key(as_json):
    def call(**secrets):
        fields = {"timestamp": str(NOW), "token": "abc"}
        fields |= {
            name.replace("_", "-"): mac(f"{NOW}abc", secret=one).hex()
            for name, one in secrets.items()
        }
        if as_json:
            return Call("POST", "/", json.dumps({"signature": fields}).encode(), JSON)
        return Call("POST", "/", urlencode(fields).encode(), FORM)

    one = Sender("mailgun")
    assert one.accepts(call(signature="the subaccount's", parent_signature=SECRET))
    assert one.accepts(call(signature=SECRET, parent_signature="the parent's"))
    assert not one.accepts(call(signature="the subaccount's", parent_signature="the parent's"))
    assert "signature is missing" in one.refusal(call()).message


def test_a_credential_may_be_in_only_one_of_its_places():
    one = Sender(example("binance"))
    call = one.sign("POST", "/a", b"a=1", FORM)
    assert b"&signature=" in call.body
    assert "another place" in one.refusal(call.but(target="/a?timestamp=1")).message
    assert "is missing" in one.refusal(call.but(target="/a?signature=")).message


async def test_a_client_can_shorten_its_window_but_not_lengthen_it():
    one = Sender(example("bybit"))
    ages = [(4, "5000"), (6, "5000"), (61, "999999"), (0, "soon")]
    calls = [one.sign(headers={"X-BAPI-RECV-WINDOW": ms}, now=NOW - age) for age, ms in ages]
    assert [(await one.guarded().send(call)).status for call in calls] == [200, 401, 401, 401]


def test_single_values_of_the_query_and_a_form():
    one = Sender(
        Scheme(
            **WEBHOOK | {"signed": ["timestamp", "query:shop", "form:amount", "body"]},
            query_parameters={"ts": "{timestamp}", "sig": "{signature}"},
        )
    )
    call = one.sign("POST", "/?shop=a+b", b"amount=5", FORM)
    assert call.target == f"/?shop=a+b&ts={NOW}&sig={mac(f'{NOW}.a b.5.amount=5').hex()}"
    assert one.accepts(call)
    assert "more than once" in one.refusal(call.but(target=call.target + "&shop=c")).message
    assert "NUL" in one.refusal(call.but(target=call.target.replace("a+b", "%00"))).message


async def test_a_decoded_value_cannot_lend_a_line_to_make_a_new_nonce():
    scheme = Scheme(
        name="lines",
        headers={"K": "{key_id}", "T": "{timestamp}", "N": "{nonce}", "S": "{signature}"},
        signed=["timestamp", "query:a", "nonce", "query:b"],
        unsigned=["method", "path", "body"],
        query="unsigned",
    )
    one = Sender(scheme)
    api, call = one.guarded(), one.sign("POST", "/?a=x%0Ay&b=z")
    shifted = call.but(target=f"/?a=x&b={call.headers['N']}%0Az").with_header("N", "y")
    assert (await api.send(call)).status == 200
    assert (await api.send(shifted)).code == "replayed_request"


async def test_xero_refuses_with_no_body():
    answer = await Sender("xero").guarded().send(Call("POST", headers={"x-xero-signature": "AA=="}))
    assert (answer.status, answer.body) == (401, b"")


def test_a_delivery_is_the_same_under_a_new_secret():
    old, new = Sender("github"), Sender("github", secret="another")
    assert old.identity(old.sign(body=b"{}")) == new.identity(new.sign(body=b"{}"))
    assert old.identity(old.sign(body=b"{}")) != old.identity(old.sign(body=b"[]"))


def test_a_signature_counts_only_under_its_own_version():
    public, shared = Sender("standard-webhooks", "ed25519"), Sender("standard-webhooks")
    headers = {"webhook-id": "msg_1"}
    v1a, v1 = (one.sign(headers=headers).headers["webhook-signature"] for one in (public, shared))
    call = shared.sign(headers=headers)
    both = call.with_header("webhook-signature", f"{v1} {v1a}")
    assert public.identity(both) == shared.identity(both) is not None
    assert not public.accepts(call.with_header("webhook-signature", v1a.replace("v1a,", "v1,")))
    assert not shared.accepts(call.with_header("webhook-signature", v1.replace("v1,", "v1a,")))


def test_a_released_preset_can_still_be_given_other_headers():
    headers = {"Id": "{message_id}", "Signed": "t={timestamp},v1={signature}"}
    one = Sender(replace(preset("standard-webhooks"), headers=headers))
    assert one.accepts(one.sign())


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"query_parameters": {"s": "{signature}"}}, "^query_parameters: .* in two places"),
        ({"json_fields": {"who": "{actor_id}"}}, "^json_fields: .* can only be in a header"),
        ({"form_fields": {"h": "{body_hash}"}}, "^form_fields: a body cannot hold"),
        ({"json_fields": {"a": "{sig}"}}, "^json_fields: a: the field 'sig'"),
        ({"json_items": "items"}, "^json_items: needs"),
        ({"signed": ["timestamp", "pairs"]}, "^pairs: the table"),
        ({"pairs": {"sources": ["form"], "sorted": True}}, "^pairs.sorted: is unknown"),
        ({"pairs": {"sources": "form"}}, "^pairs.sources: must be a list"),
        ({"pairs": {}}, "^pairs.sources: is required"),
        ({"headers": {"T": "{timestamp}"}, "json_fields": {"s": "{signature}"}}, "of itself"),
        ({"headers": {"S": "{signature}"}, "query_parameters": {"t": "{timestamp}"}, "signed": ["body"]}, "leaves out timestamp"),
        ({"authorities": ["https://a"]}, "^authorities"),
    ],
)  # fmt: skip
def test_a_mistake_is_reported_by_field(change, cause):
    with pytest.raises(ConfigurationError, match=cause):
        Scheme(**WEBHOOK | {"headers": {"T": "{timestamp}", "S": "{signature}"}} | change)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('name = "a"\n[headers]\nS = "{signature}"\nsigned = ["body"]', r"signed: .* below \[headers\]"),
        ('[headers]\nS = "{signature}"\nname = "a"', r"name: is written below \[headers\]"),
        ('extends = "vaults"\n[codes]\nwindow = 5', r"window: is written below \[codes\]"),
        ('[pairs]\nseparator = ""\nwindow = 5', r"window: is written below \[pairs\]"),
        ('[json_fields]\nsignature.token = "{nonce}"', 'in quotes, as in "signature.token"'),
        ('name = "a"\n[header]\nS = "{signature}"', "Did you mean 'headers'"),
        ('kind = "sigv4"', "Did you mean 'aws-sigv4'"),
    ],
)  # fmt: skip
def test_a_mistake_in_a_file_names_its_real_cause(text, cause):
    Path("acme.TOML").write_text(text)
    with pytest.raises(ConfigurationError, match=f"^acme.TOML: .*{cause}"):
        resolve_scheme("acme.TOML")


@pytest.mark.parametrize(
    ("signed", "sent"),
    [(b"hi%3BFrom%3D666", b"hi;From=666"), (b"Zo%C3%AB", "Zoë".encode())],
    ids=["python-multipart before 0.0.30 splits at ;", "Starlette reads raw bytes as Latin-1"],
)
def test_a_signed_form_cannot_be_respelt_so_that_the_app_reads_it_otherwise(signed, sent):
    one = Sender("twilio")
    call = one.sign(body=b"From=1&Body=" + signed, headers=FORM)
    assert one.accepts(call)
    assert "Percent-encode" in one.refusal(call.but(body=b"From=1&Body=" + sent)).message


@pytest.mark.parametrize("kind", ["multipart/form-data; boundary=b", "application/json"])
def test_a_signed_form_value_cannot_come_in_a_body_of_another_kind(kind):
    parts = {"signed": ["timestamp", "form:payee"], "unsigned": ["method", "path", "body"]}
    one = Sender(Scheme(**WEBHOOK | parts, headers={"T": "{timestamp}", "S": "{signature}"}))
    call = one.sign(body=b"note=no+payee", headers=FORM)
    assert one.accepts(call)
    assert one.accepts(one.sign())
    upload = b'--b\r\nContent-Disposition: form-data; name="payee"\r\n\r\neve\r\n--b--'
    other = call.with_header("Content-Type", kind).but(body=upload)
    assert "must be a form" in one.refusal(other).message


def test_signed_json_values_cannot_hide_in_a_form():
    one = Sender(
        preset("mailgun").replace(name="a", signed=["timestamp", "message_id", "json:payee"])
    )
    sent = json.loads(one.sign(body=b"{}", headers=JSON).body)["signature"]
    both = '{"payee": "eve", "x": "&%s&"}' % "&".join(f"{n}={v}" for n, v in sent.items())  # noqa: UP031
    assert "must be JSON" in one.refusal(Call("POST", "/a", both.encode(), FORM)).message


@pytest.mark.parametrize("count", [1000, 1001])
def test_the_parameters_of_a_query_a_form_and_an_upload_are_bounded(count):
    pairs = "&".join(["a=1"] * count)
    twilio, mailgun = Sender("twilio"), Sender("mailgun")
    part = b'--b\r\nContent-Disposition: form-data; name="a"\r\n\r\n1\r\n'
    upload = {"Content-Type": "multipart/form-data; boundary=b"}
    for one, call in (
        (twilio, twilio.sign().but(target=f"/a?{pairs}", body=b"x")),
        (twilio, twilio.sign(headers=FORM).but(body=pairs.encode())),
        (mailgun, Call("POST", "/a", part * count, upload)),
    ):
        try:
            one.identity(call)
            message = ""
        except Refusal as refusal:
            message = refusal.message
        assert ("more than 1000 parameters" in message) == (count > 1000)


def test_a_form_that_is_signed_whole_may_be_escaped_in_any_way():
    parts = {"signed": ["timestamp", "form:a", "body"]}
    one = Sender(Scheme(**WEBHOOK | parts, headers={"T": "{timestamp}", "S": "{signature}"}))
    assert one.accepts(one.sign(body="a=Zoë;b".encode(), headers=FORM))
