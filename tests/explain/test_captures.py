import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

from signgate import ConfigurationError
from signgate.explain.captures import read_capture
from tests.support.calls import KEY, signed

URL = "https://api.test/pay?a[]=1&b=%20x"
BODY = '{"a":"x\\"y\\\\z\\n","b":"5% & $2 ^ `c` !%PATH%"}\nend'
HEADER = 'k=("a" "b")'
COPIED = {
    "chrome and edge, cmd": r"""curl --url ^"https://api.test/pay?a^\[^\]=1^&b=^%^20x^" ^
  -X ^"PUT^" ^
  -H ^"X-Input: k=^(^\^"a^\^" ^\^"b^\^"^)^" ^
  --data-raw ^"^{^\^"a^\^":^\^"x^\^\^\^"y^\^\^\^\z^\^\n^\^",^\^"b^\^":^\^"5^% ^& ^$2 ^^ ^`c^` ^!^%^PATH^%^\^"^}^

end^" """,
    "older chrome, cmd": r"""curl "https://api.test/pay?a^\[^\]=1&b=^%^20x" ^
  -X "PUT" ^
  -H "X-Input: k=(^\^"a^\^" ^\^"b^\^")" ^
  --data-raw ^"^{^\^"a^\^":^\^"x^\^\^\^"y^\^\^\^\z^\^\n^\^",^\^"b^\^":^\^"5^% & ^$2 ^^ `c` ^!^%^PATH^%^\^"^}^

end^" ^
  --compressed""",
    "firefox, cmd": r"""curl.exe ^"https://api.test/pay?a^[^]=1&b=^%^20x^" ^
  --globoff ^
  -X PUT ^
  -H ^"X-Input: k=(\"a\" \"b\")^" ^
  --data-raw ^"{\"a\":\"x\\\"y\\\\z\\n\",\"b\":\"5^% & \$2 ^^ \`c\` ^!^%^PATH^%\"}^

end^" """,
    "doubled quotes, after a prompt": r'''C:\Users\ann>curl "https://api.test/pay?a[]=1&b="%"20x" -X PUT -H "X-Input: k=(""a"" ""b"")" --data-raw "{""a"":""x\\""y\\\\z\\n"",""b"":""5"%" & $2 ^ `c` !"%"PATH"%"""}"^

"end"''',
    "chrome, bash": r"""curl --url 'https://api.test/pay?a\[\]=1&b=%20x' \
  -X 'PUT' \
  -H 'X-Input: k=("a" "b")' \
  --data-raw $'{"a":"x\\"y\\\\z\\n","b":"5% & $2 ^ `c` \u0021%PATH%"}\nend' | jq -H .""",
}


def parts(command):
    request, bodies = read_capture(command)
    return request.method, request.path, request.query, request.headers[b"x-input"], bodies[0]


SENT = ("PUT", b"/pay", b"a[]=1&b=%20x", HEADER.encode(), BODY.encode())


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("browser", COPIED)
def test_a_copied_command_gives_the_request_that_was_sent(browser, newline):
    assert parts(COPIED[browser].replace("\n", newline)) == SENT


def test_a_markdown_fence_is_not_part_of_the_request():
    assert parts(f"```sh\n{COPIED['firefox, cmd']}\n```\n") == SENT


@pytest.mark.full
def test_what_the_installed_chromium_writes():
    copy = """async ([url, header, body]) => {
        const {NetworkLogView} = (await import("./panels/network/network.js")).NetworkLogView;
        const request = {
            url: () => url,
            requestMethod: "PUT",
            requestFormData: async () => body,
            requestHeaders: () => [{name: "X-Input", value: header}],
            securityState: () => "secure",
        };
        return Promise.all(["win", "unix"].map(os => NetworkLogView.generateCurlCommand(request, os)));
    }"""
    every_character = "".join(map(chr, range(32, 127))) + '\\"\\\\"^\n\n^"%a\\'
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=os.environ.get("CHROMIUM") or shutil.which("chromium")
        )
        page = browser.new_page()
        page.goto("devtools://devtools/bundled/inspector.html")
        page.wait_for_selector(".root-view")
        for body in (BODY, every_character):
            for command in page.evaluate(copy, [URL, HEADER, body]):
                assert parts(command) == (*SENT[:4], body.encode()), command
        browser.close()


def test_the_command_finds_a_signature_correct_under_caret_quoting(cli):
    call = signed("fluxa", "POST", "/pay?a=1&b=2", b'{"a":1}')
    headers = "".join(f' ^\r\n  -H ^"{name}: {value}^"' for name, value in call.headers.items())
    command = rf'curl ^"https://api.test/pay?a=1^&b=2^"{headers} --data-raw ^"^{{^\^"a^\^":1^}}^"'
    for pasted in (command, command.replace("\r\n", "")):
        assert cli("explain", "--scheme=fluxa", input=pasted, secret=KEY.secret).exit_code == 0


@pytest.mark.parametrize(
    ("data", "sent"),
    [
        ('^"a^\n\nb^"', b"a\r\nb"),
        (r"$'caf\xe9 \u20ac \ud83d\ude00'", "café € 😀".encode()),
        (r"$'caf\xe9'", b"caf\xe9"),
        (r'"\$5 \d"', rb"$5 \d"),
        (r"""'a ^"b^" ^%^'""", b'a ^"b^" ^%^'),
    ],
)
def test_the_body_is_among_the_readings(data, sent):
    assert sent in read_capture(f"curl api.test --data-raw {data}").bodies


def test_options_that_stand_for_a_method_or_a_header():
    request = read_capture("curl -I api.test -b 'a=1; b=2' -A me -e https://app.test").request
    assert request.method == "HEAD"
    assert [request.headers[name] for name in (b"cookie", b"user-agent", b"referer")] == [
        b"a=1; b=2",
        b"me",
        b"https://app.test",
    ]


@pytest.mark.parametrize(
    ("pasted", "cause"),
    [
        ('curl ^"https://api.test^" --data-raw ^"caf^ s^"', "outside ASCII"),
        ('curl ^"https://api.test^" -H ^"A: b', "never closed"),
        ('curl ^"https://api.test/a^" &\r\ncurl ^"https://api.test/b^"', "several curl commands"),
        ('Invoke-WebRequest -UseBasicParsing -Uri "https://api.test"', "PowerShell"),
        (r"curl api.test -d $'\ud83d'", "not valid Unicode"),
    ],
)
def test_what_cannot_be_read_is_named(pasted, cause):
    with pytest.raises(ConfigurationError, match=cause):
        read_capture(pasted)
