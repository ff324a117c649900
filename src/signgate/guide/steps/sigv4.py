"""The steps of AWS Signature Version 4."""

import hashlib
import hmac

from signgate.guide.markdown import block, code, number, numbered, paragraphs
from signgate.guide.steps import phrases
from signgate.schemes.sigv4 import AwsSigV4

_ESCAPE = (
    "keep `A-Z`, `a-z`, `0-9`, `-`, `_`, `.` and `~`, and write each other byte as `%` and two "
    "upper-case hex digits"
)


def sigv4_steps(scheme: AwsSigV4) -> str:
    scope, is_s3 = f"{{day}}/{scheme.region}/{scheme.service}/aws4_request", scheme.service == "s3"
    return paragraphs(
        f"This is AWS Signature Version 4. Any AWS SDK, or `curl --aws-sigv4`, can sign it: give "
        f"it the region {code(scheme.region)}, the service {code(scheme.service)}, your key's id "
        "as the access key id, and your secret as the secret access key. To do without one, "
        "follow these steps, and replace each name in braces with that value.",
        phrases.BEFORE_SIGNING,
        "### 1. Add the time",
        "`{time}` is the current time in UTC, like `20260131T120000Z`, and `{day}` is its first "
        "eight characters. Send `{time}` in the header `X-Amz-Date`."
        + (" Send the body's hash of step 2 in `X-Amz-Content-SHA256`." if is_s3 else ""),
        "### 2. Build the signed string",
        "AWS calls it the canonical request. Join these with one line feed (the byte 0x0A), with "
        "none after the last:",
        numbered(
            [
                "The method in upper case.",
                "The path exactly as it is sent."
                if is_s3
                else f"The path as it is sent, encoded once more: keep `/`, {_ESCAPE}. So `%20` "
                "becomes `%2520`. Send no path with `//`, `/./` or `/../` in it.",
                "The query, or an empty line. Split it at `&`, drop empty pieces, and split each "
                "at its first `=`. Decode each name and value, with `+` as a space, and encode it "
                f"again: {_ESCAPE}. Sort the encoded pairs by name and then by value, comparing "
                "bytes. Write each as `name=value`, and join them with `&`.",
                "One line for each signed header, sorted by name: its name in lower case, a "
                "colon, and its value, trimmed and with each run of spaces made one. Sign `host`, "
                "every `x-amz-` header, and any `content-type` and `idempotency-key`.",
                "An empty line.",
                "`{names}`: the names of those headers, in the same order, joined with `;`.",
                "The SHA-256 hash of the body's bytes, in lower-case hex.",
            ]
        ),
        "### 3. Compute the signature",
        "The string to sign is these four lines, with no line feed after the last. `{hash}` is "
        "the SHA-256 hash of the signed string, in lower-case hex.",
        block(f"AWS4-HMAC-SHA256\n{{time}}\n{scope}\n{{hash}}"),
        f"{phrases.secret_as_key(scheme)} Put `AWS4` before it. Then, for each of `{{day}}`, "
        f"{code(scheme.region)}, {code(scheme.service)} and `aws4_request` in turn, replace the "
        "key with the raw HMAC-SHA256 of that text under the key. The signature is the "
        "HMAC-SHA256 of the string to sign under this derived key, in lower-case hex.",
        "### 4. Send the request",
        block(
            f"Authorization: AWS4-HMAC-SHA256 Credential={{key_id}}/{scope}, "
            "SignedHeaders={names}, Signature={signature}"
        ),
        f"`Idempotency-Key` is optional: {phrases.optional_field(scheme, 'idempotency_key')}.",
        f"A presigned URL from an SDK may be valid for up to {number(scheme.max_lifetime)} seconds."
        if scheme.max_lifetime
        else "Presigned URLs are refused.",
        "`UNSIGNED-PAYLOAD` is accepted"
        + ("." if scheme.unsigned_payload else " only for a request with no body.")
        + " `aws-chunked` uploads are refused.",
    )


def sigv4_values(scheme: AwsSigV4, key: bytes, time: str, signed: bytes) -> tuple[str, bytes]:
    """The string to sign and the derived key, which the verifier keeps to itself."""
    scope, key = [time[:8], scheme.region, scheme.service, "aws4_request"], b"AWS4" + key
    for part in scope:
        key = hmac.digest(key, part.encode(), "sha256")
    lines = ["AWS4-HMAC-SHA256", time, "/".join(scope), hashlib.sha256(signed).hexdigest()]
    return "\n".join(lines), key
