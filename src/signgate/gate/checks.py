"""The order of checks."""

from collections.abc import Mapping
from contextlib import suppress
from time import monotonic
from typing import Any

from signgate.asgi.body import ClientGone, Limits, ReceivedBody
from signgate.asgi.place import Routing
from signgate.asgi.reading import Arrival
from signgate.errors import ConfigurationError, MasterKeyError, Refusal, StoreUnavailableError
from signgate.gate.active_schemes import SchemeSet
from signgate.gate.admission import Admissions
from signgate.gate.callers import Callers
from signgate.gate.candidates import CandidateFinder
from signgate.gate.decision import Decision
from signgate.gate.freshness import check_clock
from signgate.gate.given_keys import make_lookup
from signgate.gate.handshakes import answer_signed, answer_unsigned
from signgate.gate.proof import Proof, Prover
from signgate.gate.reporting import Reporter
from signgate.gate.restrictions import Restrictions
from signgate.gate.rules import Rule, Rules
from signgate.gate.rulings import Admitted
from signgate.gate.scheme_choice import Failure, most_telling, possible_schemes
from signgate.gate.stored_keys import StoredKeys
from signgate.helpers.concealing import stripped
from signgate.idempotency.claims import Claims
from signgate.keys.labels import MAX_ENDPOINT_KEYS, too_many_keys
from signgate.logs.audit import Audit
from signgate.logs.writer import LogWriter
from signgate.schemes.common.message import UnverifiedCredentials
from signgate.schemes.common.policy import check_expected
from signgate.settings import AccountResolver, Settings
from signgate.stores.backend import Backend

_LOOK_AGAIN_SECONDS = 0.1


class Gate:
    def __init__(
        self, settings: Settings, options: Mapping[str, Any], routing: Routing | None = None
    ) -> None:
        """A middleware gives its app's `routing`. With none, this is a router's gate."""
        self.settings = settings
        self.resolve_account: AccountResolver | None = options.get("resolve_account")
        self.schemes = SchemeSet(settings)
        if options.get("expect"):  # The environment's may be meant for another guard.
            check_expected(settings.expect, self.schemes.expected_names)
        self.routing = routing
        self.rules = Rules(settings, self.schemes, routing)
        keys = options.get("keys")
        only_webhooks = not any(one.wire.has_key_id for one in self.schemes.by_name.values())
        self.backend = backend = Backend(
            settings, options, shares=not routing, may_use_memory=only_webhooks and keys is not None
        )
        self.clock = backend.clock
        self.claims = Claims(backend)
        self.log_writer = LogWriter(backend)
        self.audit = Audit(settings, self.log_writer)
        self.lookup = make_lookup(keys, backend, self.schemes)
        self.uses_stored_keys = isinstance(self.lookup, StoredKeys)
        self.limits = Limits(settings.max_body_bytes, settings.body_timeout)
        # A store may hold the keys of other routers, and of an API beside these webhooks.
        needs_binding = self.uses_stored_keys and (only_webhooks or not routing)
        self._keys = CandidateFinder(self.lookup, None if needs_binding else self.schemes.sole_name)
        self._prover = Prover(self._keys, settings.explain_test_keys)
        self._restrictions = Restrictions(settings)
        self._callers = Callers(settings, self.resolve_account)
        self._admissions = Admissions(backend, self.claims)
        self.reporter = Reporter(self.audit, self._restrictions, self.clock, settings.enforce)

    async def check(
        self, request: Arrival, body: ReceivedBody, rule: Rule, outer: Decision | None = None
    ) -> Decision:
        """Nothing is written before the caller has proven its key.

        `outer` is what another gate, further out, has made of this same request.
        """
        found = Decision(rule.schemes[0])
        admitted: Admitted = ()
        if outer:
            found.request_id, admitted = outer.request_id, outer.ruling.admitted
        try:
            if rule.objection:
                raise Refusal("malformed_request", rule.objection)
            request.check_target()
            for scheme in rule.schemes if self.schemes.have_unsigned_handshakes else ():
                found.scheme = scheme
                found.handshake = await answer_unsigned(
                    scheme, rule.schemes, request, body, self.limits
                )
                if found.handshake:
                    return found

            prove = self._prove if len(rule.schemes) == 1 else self._prove_under_any
            credentials, proof, now = await prove(request, body, rule, found)
            found.proof, signer, fields = proof, proof.signer, credentials.fields
            scheme = found.scheme

            # Only a proven caller learns why its key is refused.
            self._restrictions.check(request, signer, fields, now)
            if scheme.signed_handshakes:
                found.handshake = answer_signed(scheme, request, body, proof, now)
                if found.handshake:
                    return found  # Nothing runs, so there is nothing to admit.
            try:
                caller = await self._callers.identify(scheme, signer, fields, found.request_id)
            except StoreUnavailableError as error:
                caller = self.audit.outage(error)  # The request must still be spent.
            found.caller = caller

            # Again, so that a slow request cannot outwait its own replay record.
            check_clock(credentials, scheme.window, scheme.max_age, now := self.clock())
            found.ruling = await self._admissions.admit(
                request, body, rule, scheme, credentials, proof, caller, now, admitted
            )
            if found.ruling.refusal:
                raise found.ruling.refusal
            found.is_accepted = True
            if self.uses_stored_keys:
                self.log_writer.note_use(signer.key.id, now)
        except Refusal as refusal:
            found.refusal = stripped(refusal)
        except (StoreUnavailableError, MasterKeyError) as error:
            found.refusal = self.audit.outage(stripped(error))
        except ClientGone:
            pass
        return found

    async def _prove(
        self, request: Arrival, body: ReceivedBody, rule: Rule, found: Decision
    ) -> tuple[UnverifiedCredentials, Proof, float]:
        """Under `found.scheme`. Also gives the time at which the proof held."""
        scheme = found.scheme
        if scheme.parses_body:
            request.body = await body.read_into_memory(request, self.limits)

        # Strangers are refused here, before their body is read.
        credentials = found.credentials = scheme.parse(request)
        check_clock(credentials, scheme.window, scheme.max_age, self.clock())
        keys = found.candidates = await self._keys.find(scheme, credentials)

        await body.read(request, credentials.body_algorithm, self.limits)
        if monotonic() - found.started > _LOOK_AGAIN_SECONDS:
            keys = await self._keys.find(scheme, credentials)  # It may be revoked by now.
        now = self.clock()
        proof = await self._prover.prove(request, body, rule, scheme, credentials, keys, now)
        return credentials, proof, now

    async def _prove_under_any(
        self, request: Arrival, body: ReceivedBody, rule: Rule, found: Decision
    ) -> tuple[UnverifiedCredentials, Proof, float]:
        """Two senders' requests can look alike, and then only a signature tells them apart."""
        failures = []
        for scheme in possible_schemes(rule.schemes, request):
            found.scheme, found.credentials, found.candidates = scheme, None, ()
            try:
                return await self._prove(request, body, rule, found)
            except (Refusal, StoreUnavailableError, MasterKeyError) as error:
                failures.append(
                    Failure(stripped(error), scheme, found.credentials, found.candidates)
                )
            if body.is_refused and not body.is_whole:  # No scheme can go on from half a body.
                del failures[:-1]
                break
        error_to_tell, found.scheme, found.credentials, found.candidates = await most_telling(
            failures, self._keys
        )
        raise error_to_tell

    async def check_stored_keys(self) -> list[str]:
        """The schemes that have none. Raises if one has more than could be tried."""
        without_keys = []
        with suppress(StoreUnavailableError):  # A store that is down must not stop a start-up.
            for scheme in self.schemes.by_name.values() if self.uses_stored_keys else ():
                if self.routing and scheme.names_its_key:
                    continue  # The middleware's API keys need not be bound, so cannot be counted.
                count = await self.backend.count_keys(scheme.name)
                if count > MAX_ENDPOINT_KEYS and not scheme.names_its_key:
                    raise ConfigurationError(f"keys: in the store, {too_many_keys(scheme.name)}")
                if not count:
                    without_keys.append(scheme.name)
        return without_keys

    async def aclose(self) -> None:
        self.audit.warn_of_let_through()
        await self.claims.aclose()
        await self.log_writer.aclose()
        await self.backend.store.aclose()
