import asyncio
import csv
import json
from pathlib import Path

import pytest

from signgate import ConfigurationError, Key, KeyManager
from signgate.cli.key_import import read_keys
from signgate.helpers.moments import to_iso
from tests.support.key_pairs import key_pair

CSV = 'id,secret,account_id,scopes\nk1,"007,é;""x",acc_1,read write\nk2,1e5,acc_2,\n'
ROWS = [
    {"id": "k1", "secret": '007,é;"x', "accountId": "acc_1", "scopes": ["read", "write"]},
    {"id": "k2", "secret": "1e5", "accountId": "acc_2"},
]
SEMICOLONS = 'Key ID;Secret;Account;Scopes\r\nk1;"007,é;""x";acc_1;read,write\r\n;;;\r\n\r\nk2;1e5;acc_2;\r\n'
FORMS = {
    "csv": CSV.encode(),
    "bom": CSV.encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "utf-16 with no mark": CSV.encode("utf-16-le"),
    "semicolons": SEMICOLONS.encode(),
    "title": f"Partner keys, March\n\n{CSV}".encode(),
    "a repeated header": CSV.replace("\nk2", "\nID,SECRET,Account ID,Scopes\nk2").encode(),
    "json with paging": json.dumps({"data": ROWS, "meta": {"page": [1]}}).encode(),
    "json lines with a title": "\n".join(["Partner keys", *map(json.dumps, ROWS)]).encode(),
    "separator hint": f"sep=;\r\n{SEMICOLONS}".encode(),
    "json": json.dumps(ROWS, indent=2).encode(),
    "wrapped json": json.dumps({"keys": ROWS}).encode("utf-16"),
    "json lines": "\r\n\r\n".join(map(json.dumps, ROWS)).encode("utf-8-sig"),
}


def stored():
    return [(k.id, k.secret, k.account_id, k.scopes) for k in asyncio.run(KeyManager().list())]


@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them(cli, form):
    Path("keys").write_bytes(FORMS[form])
    result = cli("keys", "import", "keys", "--scheme=fluxa")
    assert stored() == [("k1", '007,é;"x', "acc_1", ("read", "write")), ("k2", "1e5", "acc_2", ())]
    assert "007," not in result.output


@pytest.mark.parametrize(
    ("content", "causes"),
    [
        (
            "id,secret\nk1,hunter2\nk2,\nk1,hunter2\n",
            ["line 3: secret: is missing", "line 4: id: the same as on line 2"],
        ),
        ("id,secret\nk1,hunter2 \n", ["line 2: secret: has whitespace"]),
        ("id,secret\nk1,hunter2,more\n", ["line 2: has a value with no column"]),
        ("id,secret,allowed_ips\nk1,hunter2\n", ["line 2: has 2 values for 3"]),
        ("id,secret,allowed_ips\nk1,s,hunter2\n", ["line 2: allowed_ips"]),
        ("id,secret,alowed_ips\nk1,hunter2,1.2.3.4\n", ["line 1: 'alowed_ips' is unknown"]),
        ("id,secret\nk1,1.23457E+19\n", ["line 2: secret: a spreadsheet"]),
        (
            "id,secret\nk1,NULL\nk2,sk_****1f\nk3,[REDACTED]\nk4,#NAME?\nk5,1E+15\n",
            [
                "2: secret: holds a placeholder",
                "3: secret: is masked",
                "4: secret: is masked",
                "5: secret: a spreadsheet",
                "6: secret: a spreadsheet",
            ],
        ),
        (
            '{"data": [{"id": "k1", "secret": "s"}], "meta": {}}\n'
            '{"data": [{"id": "k2", "secret": "hunter2"}], "meta": {}}',
            ["line 1: not valid JSON"],
        ),
        (
            '{"data": [{"id": "k1", "secret": "s"}], "meta": {}, "keys": [{"id": "k2"}]}',
            ["line 1: not valid JSON"],
        ),
        ("id,secret,expires\nk1,hunter2,47484\n", ["line 2: expires_at: is too small"]),
        ("id,secret,scheme\nk1,s,hunter2\n", ["line 2: scheme: is neither a preset"]),
        ("id,secret,scheme,mode\nk1,hunter2,Ripllo,secret\n", ["ripllo has no bearer keys"]),
        ('id,secret\nk1,"hunter2\n', ["line 2: a quote"]),
        ('id,secret,scopes\nk1,s,"{a,NULL}"\n', ["line 2: scopes: the array holds a NULL"]),
        ('id,secret,scopes\nk1,s,"{{a},{b}}"\n', ["line 2: scopes: is not a whole Postgres"]),
        ("id,secret,scopes,name\nk1,s,{a,b},\n", ["line 2: scopes: is not a whole Postgres"]),
        ("id,secret\nk1,\\x68756e74657232\n", ["line 2: secret: is a Postgres bytea"]),
        ("id,api_key,api_secret\n1,k,hunter2\n", ["id: is given twice, by 'id' and 'api_key'"]),
        ("id,secret,secret\nk1,s,hunter2\n", ["line 1: secret: is given twice"]),
        (" id | secret\n----+---\n k1 | hunter2 | x\n", ["line 3: has a value with no column"]),
        (" id | secret\n----+---\n k1 |  hunter2\n", ["line 3: secret: has whitespace"]),
        ("-[ RECORD 1 ]-\nid | k1\nsecret | s+\n   | hunter2\n", ["line 4: is not a new column"]),
        ("k1,hunter2\n", ["columns id and secret"]),
        (
            '[\n{"id": "k1", "secret": "hunter2"},\n{"id": "k2", "secret": 123}]',
            ["line 3: secret: must be text"],
        ),
        ('[{"id": "k1", "secret": "hunter2"}', ["line 1: not valid JSON"]),
        ('{"id": "k1", "secret": "hunter2", "secret": "b"}', ["line 1: a name is repeated"]),
        ("id,secret\nk1,hunter2\udce9\n", ["line 2 is not UTF-8"]),
    ],
)
def test_errors_name_the_line_and_import_nothing(cli, content, causes):
    Path("keys").write_bytes(content.encode(errors="surrogateescape"))
    result = cli("keys", "import", "keys")
    assert result.exit_code == 1
    assert all(cause in result.output for cause in causes), result.output
    assert "hunter2" not in result.output
    assert stored() == []


def test_options_for_awkward_files(cli):
    Path("keys").write_bytes("id,secret,Notes\nk1,é,old\n".encode("cp1252"))
    arguments = ("keys", "import", "keys", "--encoding=cp1252", "--ignore=notes")
    assert "Would import 1" in cli(*arguments, "--dry-run").output
    assert stored() == []
    cli(*arguments)
    assert stored() == [("k1", "é", None, ())]
    assert "already exists: k1" in cli(*arguments, "--dry-run").output


def test_unix_seconds_are_not_taken_for_a_date(cli):
    Path("keys").write_text("id,secret,expires\nk1,s,2001011200\nk2,s,20300131\n")
    rows = json.loads(cli("keys", "import", "keys", "--json").stdout)
    assert [row["expires_at"][:10] for row in rows] == ["2033-05-29", "2030-01-31"]


def test_a_name_may_hold_a_no_break_space_or_an_emoji(cli):
    name = "Till\xa01 \U0001f469\u200d\U0001f373"
    Path("keys").write_bytes(f"id,secret,name\nk1,s,{name}\n".encode())
    assert json.loads(cli("keys", "import", "keys", "--json").stdout)[0]["name"] == name


# The forms that PostgreSQL 15 prints.
FROM_POSTGRES = {
    "psql": r"""
 api_key | api_secret | account_id |        scopes         | require_actor |       expires_at       | allowed_accounts
---------+------------+------------+-----------------------+---------------+------------------------+------------------
 k1      | s3cr|et\x  |         12 | {read,write}          | f             | 2031-01-02 03:04:05+00 |
 k2      | abc        |            | {"a b","c,\"d","NULL"} | t             |                        | {}
(2 rows)
""",
    "psql with borders": r"""
+---------+------------+------------+-----------------------+---------------+------------------------+------------------+
| api_key | api_secret | account_id |        scopes         | require_actor |       expires_at       | allowed_accounts |
+---------+------------+------------+-----------------------+---------------+------------------------+------------------+
| k1      | s3cr|et\x  |         12 | {read,write}          | f             | 2031-01-02 03:04:05+00 |                  |
| k2      | abc        |            | {"a b","c,\"d","NULL"} | t             |                        | {}               |
+---------+------------+------------+-----------------------+---------------+------------------------+------------------+
(2 rows)
""",
    "psql in unicode": r"""
 api_key │ api_secret │ account_id │        scopes         │ require_actor │       expires_at       │ allowed_accounts
─────────┼────────────┼────────────┼───────────────────────┼───────────────┼────────────────────────┼──────────────────
 k1      │ s3cr|et\x  │         12 │ {read,write}          │ f             │ 2031-01-02 03:04:05+00 │
 k2      │ abc        │            │ {"a b","c,\"d","NULL"} │ t             │                        │ {}
(2 rows)
""",
    "psql --csv": r"""api_key,api_secret,account_id,scopes,require_actor,expires_at,allowed_accounts
k1,s3cr|et\x,12,"{read,write}",f,2031-01-02 03:04:05+00,
k2,abc,,"{""a b"",""c,\""d"",""NULL""}",t,,{}
""",
    "psql -A -F ;": r"""api_key;api_secret;account_id;scopes;require_actor;expires_at;allowed_accounts
k1;s3cr|et\x;12;[0:1]={read,write};f;2031-01-02 03:04:05+00;
k2;abc;;{"a b","c,\"d","NULL"};t;;{}
(2 rows)
""",
    "psql -x": r"""-[ RECORD 1 ]----+-----------------------
api_key          | k1
api_secret       | s3cr|et\x
account_id       | 12
scopes           | {read,write}
require_actor    | f
expires_at       | 2031-01-02 03:04:05+00
allowed_accounts |
-[ RECORD 2 ]----+-----------------------
api_key          | k2
api_secret       | abc
account_id       |
scopes           | {"a b","c,\"d","NULL"}
require_actor    | t
expires_at       |
allowed_accounts | {}
""",
    "copy": r"""api_key→api_secret→account_id→scopes→require_actor→expires_at→allowed_accounts
k1→s3cr|et\\x→12→{read,write}→f→2031-01-02 03:04:05+00→\N
k2→abc→\N→{"a b","c,\\"d","NULL"}→t→\N→{}
""".replace("→", "\t"),
    "json_agg": r"""[{"api_key":"k1","api_secret":"s3cr|et\\x","account_id":12,"scopes":["read","write"],"require_actor":false,"expires_at":"2031-01-02T03:04:05+00:00","allowed_accounts":null},
 {"api_key":"k2","api_secret":"abc","account_id":null,"scopes":["a b","c,\"d","NULL"],"require_actor":true,"expires_at":null,"allowed_accounts":[]}]
""",
}


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("form", FROM_POSTGRES)
def test_what_postgres_writes(form, newline):
    keys = read_keys(FROM_POSTGRES[form].replace("\n", newline))
    assert keys == [
        Key("k1", "s3cr|et\\x", "12", ["read", "write"], expires_at="2031-01-02T03:04:05Z"),
        Key("k2", "abc", None, ["a b", 'c,"d', "NULL"], require_actor=True, allowed_accounts=[]),
    ]


def test_columns_are_listed_and_can_be_mapped(cli):
    Path("keys").write_text("Partners\n\npartner,hmac_material,tier\nk1,hunter2,gold\n")
    assert (
        "found are 'partner', 'hmac_material', (not shown)" in cli("keys", "import", "keys").stderr
    )
    mapped = ("keys", "import", "keys", "--map=Partner=id", "--map", "hmac material=secret")
    assert "'tier' is unknown, among 'partner', 'hmac_material', 'tier'" in cli(*mapped).stderr
    assert "takes COLUMN=FIELD" in cli(*mapped, "--map=scopes=tier").stderr
    assert cli(*mapped, "--map=tier=scopes").exit_code == 0
    assert stored() == [("k1", "hunter2", None, ("gold",))]


@pytest.mark.parametrize(
    "content",
    [
        "alice,swordfish\n",
        "alice,swordfish\nbob,s3cr3t\n",
        "partner,swordfish\n",
        "partner,swordfish\nbob,letmein\n",
        "k1,swordfish,secret\nk2,s3cr3t,secret\n",
        "test_key,secret_swordfish\n",
    ],
)
def test_a_file_with_no_header_does_not_show_its_first_secret(cli, content):
    result = cli("keys", "import", "-", input=content)
    assert result.exit_code == 1
    assert "swordfish" not in result.output


def test_public_keys_beside_secrets(cli):
    pair = key_pair()
    with open("keys", "w", newline="") as file:
        csv.writer(file).writerows(
            [("id", "secret", "public_key"), ("k1", "s", ""), ("k2", "", pair.public)]
        )
    cli("keys", "import", "keys", "--scheme=rfc9421")
    cli("keys", "import", "-", input=json.dumps({"id": "k3", "publicKey": pair.public}))
    assert [key.mode for key in asyncio.run(KeyManager().list())] == ["hmac", "public", "public"]
    refused = cli("keys", "import", "-", input=f'id,public_key\nk4,"{pair.private}"\n')
    assert "line 2: public_key: is a private key" in refused.stderr


def with_expiries(*dates):
    return "id,secret,expires\n" + "".join(f"k{n},s{n},{one}\n" for n, one in enumerate(dates))


@pytest.mark.parametrize(
    ("dates", "meant"),
    [
        (["04/03/2031", "31/01/2031"], ["2031-03-04", "2031-01-31"]),
        (["4/3/2031", "1/31/2031"], ["2031-04-03", "2031-01-31"]),
        (["31.01.2031", "2031-04-03", "04.03.2031"], ["2031-01-31", "2031-04-03", "2031-03-04"]),
        (["03/03/2031"], ["2031-03-03"]),
    ],
)
def test_a_column_of_dates_shows_its_own_order(dates, meant):
    assert [to_iso(key.expires_at)[:10] for key in read_keys(with_expiries(*dates))] == meant


@pytest.mark.parametrize(
    ("dates", "said"),
    [
        (["2031-01-31", "04/03/2031"], "line 3: expires_at: is ambiguous"),
        (["31/01/2031", "01/31/2031"], "line 2: expires_at: some dates in this column"),
        (["01/31/2031", "04.03.2031"], "line 3: expires_at: is ambiguous"),
        (["31/02/2031"], "line 2: expires_at: write 2030-01-31"),
        (["31/01/31"], "line 2: expires_at: write 2030-01-31"),
        (["45/01/2031", "04/03/2031"], "line 3: expires_at: is ambiguous"),
    ],
)
def test_a_date_that_could_be_misread_is_refused(dates, said):
    with pytest.raises(ConfigurationError, match=said):
        read_keys(with_expiries(*dates))


def test_one_column_does_not_settle_another():
    with pytest.raises(ConfigurationError, match="expires_at: is ambiguous"):
        read_keys("id,secret,created_at,expires\nk,s,31/01/2020,04/03/2031\n")
