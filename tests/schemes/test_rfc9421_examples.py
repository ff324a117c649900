"""The signed requests of RFC 9421, appendix B. That of B.2.5 is in test_rfc9421.py."""

import pytest

from signgate import Key, Rfc9421
from tests.support.calls import Call, Guarded

RSA = (
    "MIIBIjANBgkqhkiG9w0BAQEFAAOCAQ8AMIIBCgKCAQEAr4tmm3r20Wd/PbqvP1s2+QEtvpuRaV8Yq40gjUR8y2Rjxa6dpG2GXHbPfvMs8ct+Lh1GH45x28Rw3Ry53mm+"
    "oAXjyQ86OnDkZ5N8lYbggD4O3w6M6pAvLkhk95AndTrifbIFPNU8PPMO7OyrFAHqgDsznjPFmTOtCEcN2Z1FpWgchwuYLPL+Wokqltd11nqqzi+bJ9cvSKADYdUAAN5W"
    "Utzdpiy6LbTgSxP7ociU4Tn0g5I6aDZJ7A8Lzo0KSyZYoA485mqcO0GVAdVw9lq4aOT9v6d+nb4bnNkQVklLQ3fVAvJm+xdDOp9LCNCN48V2pnDOkFV6+U9nV5oyc6XI2wIDAQAB"
)
P256 = {
    "kty": "EC",
    "crv": "P-256",
    "x": "qIVYZVLCrPZHGHjP17CTW0_-D9Lfw0EkjqF7xB4FivA",
    "y": "Mc4nN9LTDOBhfoUeg8Ye9WedFRhnZXZJA12Qp0zZ6F0",
}
KEYS = [
    Key("test-key-rsa-pss", public_key=RSA, rsa_padding="pss"),
    Key("test-key-ecc-p256", public_key=P256),
    Key("test-key-ed25519", public_key="JrQLj5P_89iXES9-vFgrIy29clF9CC_oPPsw3c5D0bs"),
]
ANYTHING = Rfc9421(
    authorities=["example.com", "example.org", "service.internal.example"],
    covered=[],
    unsigned=["method", "path"],
    require_digest=False,
)
REQUEST = Call(
    "POST",
    "/foo?param=Value&Pet=dog",
    b'{"hello": "world"}',
    {
        "Host": "example.com",
        "Date": "Tue, 20 Apr 2021 02:07:55 GMT",
        "Content-Type": "application/json",
        "Content-Digest": "sha-512=:WZDPaVn/7XgHaAy8pmojAkGWoRx2UFChF41A2svX+TaPm+AbwAgBWnrIiYllu7BNNyealdVLvRwEmTHWXvJwew==:",
    },
)
CLIENT_CERT = ":MIIBqDCCAU6gAwIBAgIBBzAKBggqhkjOPQQDAjA6MRswGQYDVQQKDBJMZXQncyBBdXRoZW50aWNhdGUxGzAZBgNVBAMMEkxBIEludGVybWVkaWF0ZSBDQTAeFw0yMDAxMTQyMjU1MzNaFw0yMTAxMjMyMjU1MzNaMA0xCzAJBgNVBAMMAkJDMFkwEwYHKoZIzj0CAQYIKoZIzj0DAQcDQgAE8YnXXfaUgmnMtOXU/IncWalRhebrXmckC8vdgJ1p5Be5F/3YC8OthxM4+k1M6aEAEFcGzkJiNy6J84y7uzo9M6NyMHAwCQYDVR0TBAIwADAfBgNVHSMEGDAWgBRm3WjLa38lbEYCuiCPct0ZaSED2DAOBgNVHQ8BAf8EBAMCBsAwEwYDVR0lBAwwCgYIKwYBBQUHAwIwHQYDVR0RAQH/BBMwEYEPYmRjQGV4YW1wbGUuY29tMAoGCCqGSM49BAMCA0gAMEUCIBHda/r1vaL6G3VliL4/Di6YK0Q6bMjeSkC3dFCOOB8TAiEAx/kHSB4urmiZ0NX5r5XarmPk0wmuydBVoU4hBVZ1yhk=:"


def signed(call, components, parameters, signature):
    member = f"sig=({components});created=1618884473;{parameters}"
    return call.with_header("Signature-Input", member).with_header(
        "Signature", f"sig=:{signature}:"
    )


EXAMPLES = {
    "B.2.1": signed(
        REQUEST,
        "",
        'keyid="test-key-rsa-pss";nonce="b3k2pp5k7z-50gnwp.yemd"',
        "d2pmTvmbncD3xQm8E9ZV2828BjQWGgiwAaw5bAkgibUopemLJcWDy/lkbbHAve4cRAtx31Iq786U7it++wgGxbtRxf8Udx7zFZsckzXaJMkA7ChG52eSkFxykJeNqsrWH5S+oxNFlD4dzVuwe8DhTSja8xxbR/Z2cOGdCbzR72rgFWhzx2VjBqJzsPLMIQKhO4DGezXehhWwE56YCE+O6c0mKZsfxVrogUvA4HELjVKWmAvtl6UnCh8jYzuVG5WSb/QEVPnP5TmcAnLH1g+s++v6d4s8m0gCw1fV5/SITLq9mhho8K3+7EPYTU8IU1bLhdxO5Nyt8C8ssinQ98Xw9Q==",
    ),
    "B.2.2": signed(
        REQUEST,
        '"@authority" "content-digest" "@query-param";name="Pet"',
        'keyid="test-key-rsa-pss";tag="header-example"',
        "LjbtqUbfmvjj5C5kr1Ugj4PmLYvx9wVjZvD9GsTT4F7GrcQEdJzgI9qHxICagShLRiLMlAJjtq6N4CDfKtjvuJyE5qH7KT8UCMkSowOB4+ECxCmT8rtAmj/0PIXxi0A0nxKyB09RNrCQibbUjsLS/2YyFYXEu4TRJQzRw1rLEuEfY17SARYhpTlaqwZVtR8NV7+4UKkjqpcAoFqWFQh62s7Cl+H2fjBSpqfZUJcsIk4N6wiKYd4je2U/lankenQ99PZfB4jY3I5rSV2DSBVkSFsURIjYErOs0tFTQosMTAoxk//0RoKUqiYY8Bh0aaUEb0rQl3/XaVe4bXTugEjHSw==",
    ),
    "B.2.3": signed(
        REQUEST,
        '"date" "@method" "@path" "@query" "@authority" "content-type" "content-digest" "content-length"',
        'keyid="test-key-rsa-pss"',
        "bbN8oArOxYoyylQQUU6QYwrTuaxLwjAC9fbY2F6SVWvh0yBiMIRGOnMYwZ/5MR6fb0Kh1rIRASVxFkeGt683+qRpRRU5p2voTp768ZrCUb38K0fUxN0O0iC59DzYx8DFll5GmydPxSmme9v6ULbMFkl+V5B1TP/yPViV7KsLNmvKiLJH1pFkh/aYA2HXXZzNBXmIkoQoLd7YfW91kE9o/CCoC1xMy7JA1ipwvKvfrs65ldmlu9bpG6A9BmzhuzF8Eim5f8ui9eH8LZH896+QIF61ka39VBrohr9iyMUJpvRX2Zbhl5ZJzSRxpJyoEZAFL2FUo5fTIztsDZKEgM4cUA==",
    ),
    "B.2.6": signed(
        REQUEST,
        '"date" "@method" "@path" "@authority" "content-type" "content-length"',
        'keyid="test-key-ed25519"',
        "wqcAqbmYJ2ji2glfAMaRy4gruYYnx2nEFN2HN6jrnDnQCK1u02Gb04v9EDgwUPiu4A0w6vuQv5lIp5WPpBKRCw==",
    ),
    "B.3": signed(
        REQUEST.with_header("Host", "service.internal.example").with_header(
            "Client-Cert", CLIENT_CERT
        ),
        '"@path" "@query" "@method" "@authority" "client-cert"',
        'keyid="test-key-ecc-p256"',
        "xVMHVpawaAC/0SbHrKRs9i8I3eOs5RtTMGCWXm/9nvZzoHsIg6Mce9315T6xoklyy0yzhD9ah4JHRwMLOgmizw==",
    ),
    "B.4": signed(
        Call(
            "GET",
            "/demo?name1=Value1&Name2=value2",
            headers={"Host": "example.org", "Accept": "application/json"},
            extra_lines=[("Accept", "*/*")],
        ),
        '"@method" "@path" "@authority" "accept"',
        'keyid="test-key-ed25519"',
        "ZT1kooQsEHpZ0I1IjCqtQppOmIqlJPeo7DHR3SoMn0s5JZ1eRGS0A+vyYP9t/LXlh5QMFFQ6cpLt2m0pmj3NDA==",
    ),
}


async def answer_to(call, scheme=ANYTHING):
    return await Guarded(scheme, keys=KEYS, clock=lambda: 1618884473).send(call)


@pytest.mark.parametrize("name", EXAMPLES)
async def test_it_verifies(name):
    call = EXAMPLES[name]
    later = call.headers["Signature-Input"].replace("1618884473", "1618884474")
    assert (await answer_to(call.with_header("Signature-Input", later))).code == "bad_signature"
    assert (await answer_to(call)).status == 200


async def test_the_transformations_of_b_4():
    call = EXAMPLES["B.4"]
    harmless = [
        call.but(target=call.target + "&param=added"),
        call.but(extra_lines=()).with_header("Accept", "application/json, */*"),
    ]
    harmful = [
        call.but(method="POST").with_header("Host", "example.com"),
        call.with_header("Accept", "*/*").but(extra_lines=[("Accept", "application/json")]),
    ]
    assert [(await answer_to(one)).status for one in (*harmless, *harmful)] == [200, 200, 401, 401]


@pytest.mark.parametrize("written", ['@query-param;name="Pet"', '"@query-param";name="Pet"'])
async def test_a_required_query_parameter_and_tag(written):
    scheme, call = ANYTHING.replace(covered=[written], tag="header-example"), EXAMPLES["B.2.2"]
    assert (await answer_to(call.but(target="/foo?P%65t=d%6Fg"), scheme)).status == 200
    assert (await answer_to(call.but(target="/foo?Pet=cat"), scheme)).code == "bad_signature"
    for target in ("/foo", "/foo?Pet=dog&Pet=cat", "/foo?Pet=dog&P%65t=cat"):
        assert "exactly once" in (await answer_to(call.but(target=target), scheme)).message
    assert 'needs tag="other"' in (await answer_to(call, scheme.replace(tag="other"))).message
    refused = await answer_to(EXAMPLES["B.2.3"], scheme)
    assert "needs tag" in refused.message
    assert refused.headers["accept-signature"] == (
        'sig=("@query-param";name="Pet");created;tag="header-example"'
    )


async def test_a_tag_picks_one_of_several_signatures():
    by_a_proxy = [("Signature-Input", 'p=();created=1;keyid="p"'), ("Signature", "p=:AA==:")]
    call = EXAMPLES["B.2.2"].but(extra_lines=by_a_proxy)
    assert (await answer_to(call, ANYTHING.replace(tag="header-example"))).status == 200
    assert "exactly one" in (await answer_to(call)).message
