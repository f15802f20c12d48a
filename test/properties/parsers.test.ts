/** The parsers that are no exported Schema. Each gets near misses of a valid input, and must not throw. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Redacted from "effect/Redacted"
import * as fc from "fast-check"
import { describe, expect, it } from "vitest"
import * as X509 from "../../src/protocol/crypto/X509.ts"
import * as ConsensusDiffs from "../../src/protocol/document/ConsensusDiffs.ts"
import * as LinkCertificates from "../../src/protocol/link/LinkCertificates.ts"
import * as KeyText from "../../src/protocol/onion/KeyText.ts"
import * as OnionAddress from "../../src/protocol/onion/OnionAddress.ts"
import * as Rules from "../../src/protocol/path/Rules.ts"
import * as RelayKeys from "../../src/protocol/relay/RelayKeys.ts"
import * as TransportMessages from "../../src/protocol/TransportMessages.ts"
import * as Destination from "../../src/runtime/client/Destination.ts"
import * as Compression from "../../src/runtime/directory/Compression.ts"
import * as Keys from "../../src/runtime/sim/Keys.ts"
import * as Address from "../../src/spec/Address.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import * as ExitPolicy from "../../src/spec/document/ExitPolicy.ts"
import * as Fingerprint from "../../src/spec/document/Fingerprint.ts"
import * as TorVersion from "../../src/spec/document/TorVersion.ts"
import { publicNetwork } from "../../src/spec/PublicNetwork.ts"
import { decodeTextFile } from "../../src/spec/Text.ts"
import * as Torrc from "../../src/spec/Torrc.ts"
import { check, mutated } from "../support/property.ts"
import { rngOf, suite } from "../support/suites.ts"

type Parser = [name: string, valid: Uint8Array, parse: (input: Uint8Array) => unknown]

const text = (name: string, valid: string, parse: (input: string) => unknown): Parser => [
  name,
  Bytes.fromUtf8(valid),
  (input) => parse(decodeTextFile(input)),
]

const now = Date.UTC(2026, 0, 1)
const rng = rngOf("parsers")
const keys = Keys.make(suite, rng).relay().complete()
const { asResponder, tlsCertificate } = RelayKeys.certify(suite, rng, keys, now).credentials
const onion = OnionAddress.fromIdentity(keys.ed25519Identity.publicKey).hostname
const clientKey = `descriptor:x25519:${KeyText.formatClientKey(keys.ntor.publicKey)}`
const { authorities, fallbacks } = publicNetwork()
const torrc = Torrc.formatNetwork({
  authorities: authorities.slice(0, 2),
  fallbacks: fallbacks.slice(0, 1),
  testing: true,
})
const consensus = (...lines: Array<string>) =>
  Bytes.fromUtf8(["network-status-version 3", ...lines, "directory-signature x", ""].join("\n"))
const base = consensus("r a", "r b", "r c")

const parsers: Array<Parser> = [
  ["an X.509 certificate", tlsCertificate, X509.decode],
  ...asResponder.map(({ body, type }): Parser => [
    `the ${type} certificate of a link`,
    body,
    (input) => {
      const chain = asResponder.map((one) => (one.type === type ? { type, body: input } : one))
      return LinkCertificates.verifyResponder(suite, chain, tlsCertificate, now)
    },
  ]),
  [
    "a consensus diff",
    ConsensusDiffs.make(suite, base, consensus("r a", "r aa", "r c", "r d")),
    (input) => ConsensusDiffs.apply(suite, base, input),
  ],
  [
    "a compressed body",
    Compression.deflate(Bytes.fromUtf8(torrc)),
    (input) => Effect.runSync(Effect.either(Compression.inflate(input, "deflate", 100_000))),
  ],
  text("a torrc", 'Nickname "a\\x41\\n" # comment\nExitPolicy accept *:80,\\\n reject *:*\n', Torrc.parse),
  text("a network's torrc", torrc, Torrc.parseNetwork),
  text(
    "an exit policy",
    "reject private:*, accept 1.2.3.0/255.255.255.0:1-80, accept [::1]/64:443",
    ExitPolicy.parse,
  ),
  text("an endpoint", "[2001:db8::ffff:1.2.3.4]:443", Address.parse),
  text("a destination", "Bücher.example.org.", (input) => Destination.parseHost(input, false)),
  text("a path rule", "2001:db8::/32", (input) => Rules.compile({ exclude: [input] })),
  text("a fingerprint", `$${authorities[0]!.fingerprint}~name`, Fingerprint.parse),
  text("a tor version", "0.4.9.11-alpha-dev (git-0123abcd)", TorVersion.parse),
  text("an onion address", `www.${onion}.`, OnionAddress.parse),
  text("an onion service's key", Redacted.value(KeyText.formatServiceKey(keys.ed25519Identity)), (input) =>
    KeyText.parseServiceKey(Redacted.make(input)),
  ),
  text("an onion client's key", clientKey, (input) => KeyText.parsePublicKey(suite, input)),
  text("an onion credential", `${onion.slice(0, 56)}:${clientKey}`, KeyText.parseCredential),
  text("a transport's message", "CMETHOD obfs4 socks5 127.0.0.1:4000", (input) =>
    TransportMessages.step("obfs4", { _tag: "Methods", proxy: undefined }, input),
  ),
]

const problemOf = (result: unknown) =>
  Either.isEither(result)
    ? Either.getOrUndefined(Either.flip(result))
    : result
      ? undefined
      : { message: "none" }

describe.each(parsers)("%s", (_, valid, parse) => {
  it("is read when valid, and when damaged gives a value or an error that says why", () => {
    expect(problemOf(parse(valid))).toBeUndefined()
    check(
      fc.property(mutated(fc.constant(valid)), (input) => {
        const problem = problemOf(parse(input))
        if (problem) expect(problem).toHaveProperty("message", expect.stringMatching(/\w/))
      }),
      50,
    )
  })
})
