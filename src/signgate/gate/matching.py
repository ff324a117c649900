"""Which of its candidate keys a request was made with."""

import hmac
from dataclasses import dataclass

from signgate.errors import ConfigurationError, Refusal, SigngateError, StoreUnavailableError
from signgate.gate.active_schemes import ActiveScheme
from signgate.gate.key_lookup import Candidate, Candidates, unknown_key
from signgate.keys.key import Credential, hash_secret, secrets_at, state_at
from signgate.keys.labels import MAX_ENDPOINT_KEYS, too_many_keys
from signgate.keys.secrets import HAS_QUOTES, is_quoted
from signgate.schemes.common.message import Body, Request, UnverifiedCredentials
from signgate.schemes.common.search import NoMatch, search
from signgate.schemes.common.signatures import check_kind_of_key


@dataclass(slots=True, repr=False)
class Match:
    signer: Candidate
    identity: bytes
    """Stands for what was signed. A bearer token has none."""
    is_retiring: bool
    """Made with the secret that a rotation has replaced."""
    siblings: Candidates = ()
    """Other keys that a copy of the request might verify under."""


class KeyRing:
    """The candidates' secrets at one time. Active keys come first, since a webhook may be signed
    with a revoked key and with its successor."""

    def __init__(self, candidates: Candidates, now: float) -> None:
        self._candidates = candidates
        self._now = now
        self.secrets: dict[Credential, tuple[Candidate, bool]] = {}
        """Each with its key, and whether it is retiring."""
        for one in sorted(candidates, key=self._is_inactive) if candidates[1:] else candidates:
            for position, secret in enumerate(secrets_at(one.key, now)):
                self.secrets.setdefault(secret, (one, position > 0))

    def match(
        self,
        scheme: ActiveScheme,
        request: Request,
        credentials: UnverifiedCredentials,
        body: Body,
        takes_unsigned_uploads: bool = False,
    ) -> Match:
        if not credentials.signatures:
            return self._match_bearer(credentials.fields["bearer"])
        try:
            string, identity, signers = search(
                scheme.wire, request, credentials, body, self.secrets
            )
        except NoMatch as refusal:
            raise self._explained(refusal, scheme, credentials) from None
        if string.refusal and not (string.omits_upload and takes_unsigned_uploads):
            raise string.refusal
        signer, is_retiring = self.secrets[signers[0]]
        match = Match(signer, identity, is_retiring)
        if self._candidates[1:]:
            signed, account = [self.secrets[one][0] for one in signers], signer.key.account_id
            match.siblings = tuple(
                one
                for one in self._candidates
                if one is not signer and (one.key.account_id == account or one in signed)
            )
        return match

    def _match_bearer(self, token: bytes) -> Match:
        presented = hash_secret(token)
        for known, (candidate, is_retiring) in self.secrets.items():
            if isinstance(known, str) and hmac.compare_digest(presented, known):
                return Match(candidate, b"", is_retiring)
        raise unknown_key()

    def _explained(
        self, refusal: Refusal, scheme: ActiveScheme, credentials: UnverifiedCredentials
    ) -> SigngateError:
        """Where the fault may be the server's, the answer is 503, so that the sender retries."""
        signatures = scheme.wire.signatures
        for secret, (candidate, _) in self.secrets.items():
            try:
                signatures.algorithm_for(secret)
            except ConfigurationError as error:
                if not self._is_inactive(candidate):
                    return StoreUnavailableError(f"key {candidate.key.id}: {error}")
            if isinstance(secret, str) and is_quoted(secret):
                refusal.cause = f"the secret of key {candidate.key.id} {HAS_QUOTES}"
        check_kind_of_key(credentials, self.secrets)
        if not signatures.decoded(credentials.signatures[:1]):
            return Refusal("bad_signature", f"The signature is not valid {signatures.encoding}.")
        if len(self._candidates) > MAX_ENDPOINT_KEYS:  # Its key may be among the rest.
            return StoreUnavailableError(too_many_keys(scheme.name))
        return refusal

    def _is_inactive(self, candidate: Candidate) -> bool:
        return state_at(candidate.key, self._now) != "active"
